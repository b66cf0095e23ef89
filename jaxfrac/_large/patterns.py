"""From a sparsity pattern to a `Coupling`, and the search for an entry that the pattern misses."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._discretisation import Coupling, Field
from .._support.arrays import epsilon
from .._support.derivatives import linearize
from .._support.programs import compiled
from .stiffness import signs

# Up to here a panel's whole matrix is the faster way.
LARGEST_SMALL = 32
# Beyond this, factoring a dense df/dy takes seconds for each panel.
_LARGEST_DENSE = 2048
# Each trial shows a missed entry with a chance of about 1 / (3 d), in rows with d entries.
_TRIALS_FOR_AN_ENTRY = 40
_MOST_TRIALS = 2048
_TRIALS_AT_ONCE = 32
_ROUNDINGS = 256


def coupling_for(components: int, pattern: sparse.csr_array | None) -> Coupling | None:
    """In the order, its own or Cuthill and McKee's reversed, that gives the narrower band."""
    if components <= LARGEST_SMALL:
        return None
    order: Any = np.arange(components, dtype=np.int32)
    if pattern is None:
        return Coupling(order, components * (components <= _LARGEST_DENSE))
    rows, columns = pattern.nonzero()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(abs(place[rows] - place[columns]).max(initial=1))

    order = min(order, reverse_cuthill_mckee(pattern).astype(np.int32), key=width)
    # A band that wide costs more than the whole matrix.
    is_wide = 4 * width(order) > components
    return coupling_for(components, None) if is_wide else Coupling(order, width(order))


def missed_entry(
    field: Field, t: Any, state: np.ndarray, pattern: sparse.csr_array
) -> tuple[int, int] | None:
    """A row and column outside `pattern` at which df/du is not zero, if one is found.

    Move a random few of the components. A rate that the pattern ties to none of them must not move.
    """
    rng = np.random.default_rng(0)
    counts = np.diff(pattern.indptr)
    usual = int(np.quantile(counts, 0.9)) + 1
    weights = pattern.astype(np.float32)
    for _ in range(-(-min(_TRIALS_FOR_AN_ENTRY * usual, _MOST_TRIALS) // _TRIALS_AT_ONCE)):
        moved = rng.random((_TRIALS_AT_ONCE, len(counts))) < 1 / max(usual, 2)
        wrong = np.asarray(_moving_rates(field, t, state, moved)) & (weights @ moved.T == 0).T
        if wrong.any():
            trial, row = np.argwhere(wrong)[0].tolist()
            return row, _culprit(field, t, state, np.flatnonzero(moved[trial]), row)
    return None


def _culprit(field: Field, t: Any, state: np.ndarray, suspects: np.ndarray, row: int) -> int:
    while len(suspects) > 1:
        groups = np.array_split(suspects, _TRIALS_AT_ONCE)
        moved = np.array([np.isin(np.arange(state.shape[-1]), group) for group in groups])
        suspects = groups[np.asarray(_moving_rates(field, t, state, moved))[:, row].argmax()]
    return int(suspects[0])


@compiled
def _moving_rates(field: Field, t: Any, state: Any, moved: Any) -> Array:
    linear = linearize(lambda u: field(t, u), state)[1]
    changes = jax.vmap(linear)(moved[:, None] * signs(state.shape, state.dtype))
    changes = jnp.where(jnp.isfinite(changes), abs(changes), 0)
    # An FFT spreads the rounding of the largest change over all rates.
    return changes > _ROUNDINGS * epsilon(changes) * changes.max(axis=-1, keepdims=True)
