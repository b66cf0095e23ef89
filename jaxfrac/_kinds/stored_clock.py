"""A user's psi as a table, which unlike a traced function can be pickled with a solution."""

import copyreg
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._panels import Family, Points
from .clocks import Clock, FunctionClock

_DEGREE = 24
_MOST_HALVINGS = 200
_MOST_PIECES = 4096
_RESOLVED = 64  # roundings


class TabulatedClock(Clock):
    """`rise` at the Gauss points of pieces, whose `edges` are parts of the span."""

    edges: Array
    rises: Array

    def rise(self, t: Array) -> Array:
        x = (t - self.t0) / (self.t1 - self.t0)
        edges = jnp.asarray(self.edges)
        k = (x > edges[1:-1]).sum()
        place = (x - edges[k]) / (edges[k + 1] - edges[k])
        found = Points(_DEGREE, gauss=True).interpolate(jnp.asarray(self.rises)[k], place)
        return jnp.where(x > 0, found, 0)

    def outer(self, inner: Array) -> Array:
        """To within a piece, which is enough for a message."""
        edge = jnp.interp(inner - self.origin, self.rises.mean(axis=-1), self.edges[1:])
        return self.t0 + edge * (self.t1 - self.t0)


def _tabulated(clock: Any) -> tuple[type, tuple[Any, ...]]:
    """What pickle needs to make the table of a clock, or of a batch of them."""
    family = Family(_DEGREE, gauss=True)
    batch = np.shape(clock.t0)
    dtype = clock.t0.dtype

    def sample(clock: Clock, x: Array) -> Array:
        return jax.vmap(clock.rise)(clock.t0 + x * (clock.t1 - clock.t0))

    for _ in batch:
        sample = jax.vmap(sample, (0, None))
    on_piece = jax.jit(sample)
    pieces = [(0.0, 1.0, 0)]
    kept: list[tuple[float, np.ndarray]] = []
    while pieces:
        left, right, halvings = pieces.pop()
        rises = np.asarray(on_piece(clock, (left + family.nodes * (right - left)).astype(dtype)))
        rises = np.where(np.isfinite(rises), rises, 0)  # of a member that failed
        tail = abs(rises @ family.to_legendre[-2:].T).sum(axis=-1)
        rough = tail > _RESOLVED * np.finfo(dtype).eps * (abs(rises).max(axis=-1) + clock.origin)
        fits = len(kept) < _MOST_PIECES and right - left > _RESOLVED * np.finfo(dtype).eps * right
        if rough.any() and fits and halvings < min(_MOST_HALVINGS, -np.finfo(dtype).minexp):
            middle = (left + right) / 2
            pieces += [(middle, right, halvings + 1), (left, middle, halvings + 1)]
        else:
            kept.append((right, rises))
    edges = np.broadcast_to(np.array([0, *(x[0] for x in kept)], dtype), (*batch, len(kept) + 1))
    table = np.stack([x[1] for x in kept], axis=-2)
    return TabulatedClock, (clock.t0, clock.t1, clock.origin, edges, table)


copyreg.pickle(FunctionClock, _tabulated)
