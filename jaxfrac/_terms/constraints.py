"""Components of order 0, which are *algebraic*:  y = f(t, y, ...).

Such a component is its own density, since I^0 is the identity. It has no initial value, so y(t0) is
read from the first panel's polynomial. Its equation must fix it at each time, given the rest of f's
arguments. That is index 1: over the algebraic components, the matrix

    B = 1 - df/dy

is regular. Collocation can converge without that, but the estimate does not hold there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Equation
from .._support.arrays import epsilon, never_zero
from .._support.linalg import solve
from .._support.status import Status, code, has_accurate_values
from .._whole_span import Found, Iterate, MeshEquations, SpanProblem, slopes_of_rates
from .caputo import Derivative

# B is singular if it amplifies the rounding of f by this power of epsilon.
_SINGULAR = -0.75
# A constraint that is off by this part of its size is not just unconverged.
_UNMET = 1e-3


class ConstrainedY(Derivative):
    def order(self, equation: Equation) -> Array:
        """A zero has no derivative."""
        return jnp.where(equation.is_algebraic, 0, equation.alpha)

    def leading_power(self, equation: Equation) -> Array:
        return self.order(equation)

    def at_start(self, equations: MeshEquations, x: Iterate) -> Array:
        given = super().at_start(equations, x)
        extrapolated = equations.mesh.left_ends(x.y[:, 0])
        return jnp.where(equations.equation.is_algebraic, extrapolated, given)


def with_constraints_checked(problem: SpanProblem, found: Found) -> Found:
    """A solution fails where B is singular. A failure is put down to a constraint if, at some node,
    Newton's step for that alone leaves it further from being met."""
    if problem.equation.algebraic is None:
        return found
    equations = MeshEquations.untabulated(problem, found.mesh)
    x = found.x
    own = np.flatnonzero(problem.equation.is_algebraic)
    sizes = never_zero(equations.sizes(x))[own]

    def misses(y: Array) -> Array:
        """With axes (node, component), as parts of the sizes."""
        rates = equations.rates(x.with_term(0, y))
        return (y[own] - rates[own]).reshape(len(own), -1).T / sizes

    slopes = slopes_of_rates(equations, x)[0][np.ix_(own, own)].reshape(len(own), len(own), -1)
    slopes = jnp.moveaxis(slopes, -1, 0) * sizes / sizes[:, None]
    identity = jnp.eye(len(own), dtype=sizes.dtype)
    inverses = jax.vmap(solve, (0, None))(identity - slopes, identity)
    of_rounding = (abs(inverses) * (1 + abs(slopes).sum(axis=-1))[:, None]).sum(axis=-1)
    is_singular = ~(of_rounding < epsilon(sizes) ** _SINGULAR).all()

    def step_for(y: Array) -> Array:
        return -(inverses * misses(y)[:, None]).sum(axis=-1)

    step = step_for(x.y)
    second_step = step_for(x.y.at[own].add((step * sizes).T.reshape(x.y[own].shape)))
    length = abs(step).max(axis=-1)
    diverges = (length > _UNMET) & ~(abs(second_step).max(axis=-1) < length)

    is_to_blame = is_singular | (diverges.any() & ~has_accurate_values(found.status))
    is_to_blame &= jnp.isfinite(misses(x.y)).all()
    return found._replace(
        status=jnp.where(is_to_blame, code(Status.SINGULAR_CONSTRAINT), found.status)
    )
