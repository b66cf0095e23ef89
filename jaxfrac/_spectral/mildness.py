"""How strongly f couples to y, which tells whether a problem is mild."""

import jax.numpy as jnp
from jax import Array

from .._support.arrays import einsum
from .._volterra import Equation, Initial, jacobians
from .mesh import Level


def coupling(equation: Equation, level: Level, states: Array) -> Array:
    """The mean of |df/du| in units of the span, summed over the worst component's arguments."""
    fractions, weights = jnp.asarray(level.quadrature, states.dtype)
    flat = states.reshape(*states.shape[:2], -1)
    jacobian = abs(jacobians(equation.field, equation.times(fractions), flat))
    means = einsum("i,iacb->cab", weights, jacobian) * equation.length**equation.integral_orders
    return means.sum(axis=(0, 2)).max()


def coupling_on_line(equation: Equation, level: Level, initial: Initial) -> Array:
    """The same along the solution for f = 0."""
    fractions = jnp.asarray(level.quadrature[0], initial[0].dtype)
    states = equation.taylor_terms(equation.slope_response(fractions), initial)
    return coupling(equation, level, states)
