"""How strongly f couples to y, which tells whether a problem is mild."""

from jax import Array

from .._discretisation import Equation, Initial, jacobians
from .._support.arrays import einsum
from .._whole_span import Mesh


def coupling(equation: Equation, mesh: Mesh, states: Array) -> Array:
    """The mean of |df/du| in units of the span, summed over the worst component's arguments."""
    fractions = mesh.nodes.ravel()
    weights = mesh.quadrature_weights.ravel()
    flat = states.reshape(*states.shape[:2], -1)
    jacobian = abs(jacobians(equation.field, equation.times(fractions), flat))
    means = einsum("i,iacb->cab", weights, jacobian) * equation.length**equation.integral_orders
    return means.sum(axis=(0, 2)).max()


def coupling_on_line(equation: Equation, mesh: Mesh, initial: Initial) -> Array:
    """The same along the solution for f = 0."""
    fractions = mesh.nodes.ravel()
    states = equation.taylor_terms(equation.slope_response(fractions), initial)
    return coupling(equation, mesh, states)
