"""The eigenvalues of a pencil that lie nearest its shift, by subspace iteration.

A block of vectors is multiplied by M and made orthonormal, again and again. The eigenpairs of M on
the space that it spans are *Ritz pairs*, and each is judged by its residual. Unlike a Krylov space
from one vector, a block finds every copy of a multiple eigenvalue.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.arrays import einsum, epsilon, largest, never_zero, select
from .._support.linalg import eigen, orthonormal
from .._support.loops import repeat_while
from .pencil import Pencil

_MOST_ROUNDS = 200
# Rounding has stopped the iteration after so many rounds that have not halved the worst residual.
_IDLE_ROUNDS = 12
_LEAST_RESIDUAL = 32  # roundings
# A Ritz pair with a smaller residual is an eigenpair of the mesh, if not yet an accurate one.
_SETTLED = 1e-3


class Ritz(NamedTuple):
    """In order of distance from the shift. A residual is a part of its 1 / (lam - shift)."""

    eigenvalues: Array
    vectors: Array
    residuals: Array

    def known_radius(self, shift: Array, near: Array) -> Array:
        """Within this of `near`, the mesh has no eigenvalue that is not among these."""
        is_settled = jnp.append(self.residuals[:-1] < _SETTLED, False)
        return abs(self.eigenvalues[is_settled.argmin()] - shift) - abs(shift - near)


class _Progress(NamedTuple):
    rounds: Array
    least: Array
    idle: Array


def block_size(count: int, unknowns: int) -> int:
    """Each round gains the square of the ratio of the last wanted distance to the first past it."""
    return min(2 * count + 12, unknowns)


def random_block(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    real, imaginary = np.random.default_rng(0).normal(size=(2, rows, columns))
    return (real + 1j * imaginary).astype(dtype)


def nearest_pairs(
    pencil: Pencil, start: Array, near: Array, count: int, tolerance: Array, wanted: Array
) -> Ritz:
    """From the block `start`, until the `count` nearest to `near` meet the `tolerance`."""

    def one_round(progress: _Progress, old: Ritz, going: Array) -> tuple[_Progress, Ritz, Array]:
        ritz = _ritz_pairs(pencil, orthonormal(pencil.apply(old.vectors)))
        distances = abs(ritz.eigenvalues - near)
        radius = jnp.sort(distances)[count - 1]
        # A trace of a nearer mode in F is larger in y, by the ratio of their distances.
        from_shift = abs(ritz.eigenvalues - pencil.shift)
        in_y = ritz.residuals * from_shift / from_shift[0]
        is_wanted = distances <= (1 + _SETTLED) * radius
        worst = jnp.where(is_wanted, ritz.residuals, 0).max()
        is_accurate = ~is_wanted | (in_y <= tolerance)
        is_accurate |= ritz.residuals <= _LEAST_RESIDUAL * epsilon(worst)
        is_complete = ritz.known_radius(pencil.shift, near) > radius
        has_converged = is_complete & is_accurate.all()

        has_improved = worst < progress.least / 2
        following = _Progress(
            rounds=progress.rounds + 1,
            least=jnp.where(has_improved, worst, progress.least),
            idle=jnp.where(has_improved, 0, progress.idle + 1),
        )
        # Near rounding, one round without progress shows as much as many.
        patience = jnp.where(is_complete & (worst < epsilon(worst) ** 0.7), 2, _IDLE_ROUNDS)
        is_in_vain = (following.idle >= patience) | (following.rounds >= _MOST_ROUNDS)
        ritz = select(going, ritz, old)
        return following, ritz, ~(has_converged | is_in_vain | jnp.isnan(radius))

    nothing = jnp.full_like(start[0], jnp.nan)
    progress = _Progress(jnp.int32(0), jnp.full_like(tolerance, jnp.inf), jnp.int32(0))
    return repeat_while(one_round, progress, Ritz(nothing, start, nothing.real), wanted)[1]


def _ritz_pairs(pencil: Pencil, basis: Array) -> Ritz:
    """Each vector has been multiplied by M once more, which also smooths it on the thin panels."""
    image = pencil.apply(basis)
    values, combinations = eigen(einsum("ik,il->kl", basis.conj(), image))
    order = jnp.argsort(-abs(values))
    values = values[order]
    vectors, images = (einsum("ik,kl->il", x, combinations[:, order]) for x in (basis, image))
    remainders = images - values * vectors
    residuals = jnp.linalg.norm(remainders, axis=0) / abs(values)
    # Their part within the space is rounding, which M has amplified along the nearest modes.
    images -= einsum("ik,kl->il", basis, einsum("ik,il->kl", basis.conj(), remainders))
    return Ritz(pencil.shift + 1 / values, images / never_zero(largest(images.T)), residuals)
