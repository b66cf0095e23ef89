"""How to correct the free initial values for a residual of the conditions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._boundary import Boundary
from ..._discretisation import Equation
from ..._support.arrays import einsum, epsilon, never_zero
from ..._support.linalg import solve

# A direction that moves the conditions by less than this part of their scale is not corrected.
_WEAK = 1e-2


class Chord(eqx.Module):
    """A step of Newton's method with the Jacobian that the conditions have for f = 0.

    That Jacobian is singular under two Neumann conditions, or with unknown parameters. So `inverse`
    is a pseudo-inverse, and `complete` also maps the residuals that it misses to the values that
    it leaves alone. Both only precondition: neither changes a solution.

    Conditions that fix a line have a diagonal Jacobian, whose step is exact. Then `inverse` is the
    diagonal, and `complete` is None.
    """

    inverse: Array
    complete: Array | None

    @classmethod
    def of(cls, equation: Equation, boundary: Boundary, free: Array) -> "Chord":
        t0 = equation.t0
        length = equation.length
        if boundary.fixes_a_line:
            return cls(1 / boundary.start(length).slope, None)
        given = boundary.of_polynomial(0 * free, t0, length)
        # The residual's scale holds the given slopes, so the other sizes must be in their units.
        sizes = never_zero(length * abs(given.initial[1]))
        columns = boundary.free_scale(sizes, length)
        at_start = boundary.of_polynomial(free, t0, length)
        rows = boundary.residual_scale(given, sizes, length, about=at_start)
        rows = 1 / jnp.where(rows > 0, rows, 1)
        jacobian = jax.jacfwd(lambda x: boundary.residual(boundary.of_polynomial(x, t0, length)))(
            free
        )
        matrix = jnp.where(jnp.isfinite(jacobian), rows[:, None] * jacobian * columns, 0)
        if len(free) == 1:
            inverse = jnp.where(abs(matrix) > _WEAK, 1 / matrix, 0)
            complete = jnp.where(abs(matrix) > _WEAK, inverse, 1)
        else:
            inverse, complete = _pseudo_inverses(matrix)
        return cls(*(columns[:, None] * x * rows for x in (inverse, complete)))

    @property
    def is_exact(self) -> bool:
        return self.complete is None

    def correction(self, residual: Array) -> Array:
        """What to take from the free values."""
        return self.inverse * residual if self.is_exact else (self.inverse * residual).sum(axis=1)

    def in_free_values(self, residual: Array) -> Array:
        """All of the residual, in their units."""
        if self.complete is None:
            return self.correction(residual)
        return (self.complete * residual).sum(axis=1)


def _pseudo_inverses(matrix: Array) -> tuple[Array, Array]:
    def product(a: Array, b: Array | np.ndarray) -> Array:
        return einsum("ij,jk->ik", a, b)

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse = solve(product(matrix.T, matrix) + epsilon(matrix) ** 0.5 * identity, matrix.T)
    alone = identity - product(inverse, matrix)
    missed = identity - product(matrix, inverse)
    # Exact zeros keep components that have nothing to do with each other apart.
    alone, missed = (jnp.where(abs(x) > _WEAK, x, 0) for x in (alone, missed))
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=matrix.shape))[0].astype(
        matrix.dtype
    )
    return inverse, inverse + product(product(alone, generic), missed)
