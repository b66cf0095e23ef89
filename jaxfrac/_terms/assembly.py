"""Which terms an equation has, in the order of its channels."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary
from .._discretisation import Equation, Initial
from .._kinds import VariableOrder
from .._whole_span import SpanProblem, Term
from .caputo import Derivative, Slope
from .constraints import ConstrainedY
from .delays import Delayed, with_images
from .integrals import Quadrature
from .variable_order import VariableDerivative


def span_problem(
    equation: Equation, conditions: Initial | Boundary, breaks: Array | None = None
) -> SpanProblem:
    if equation.kind or equation.integrals or equation.delays or equation.algebraic:
        # Each can bring F any power of t - t0.
        equation = dataclasses.replace(equation, smooth=False)
    terms: list[Term] = [Derivative(0) if equation.algebraic is None else ConstrainedY(0)]
    if isinstance(equation.kind, VariableOrder):
        terms.append(VariableDerivative())
    terms += [Derivative(k + 1) for k in range(len(equation.lower_orders))]
    terms += [Quadrature(k) for k in range(len(equation.integrals))]

    if breaks is not None and len(breaks):
        # The NaN of an invalid break would reach the derivative in a span that its batch shares.
        breaks = jnp.where(jnp.isfinite(breaks), breaks, equation.t0)
    else:
        breaks = None
    if equation.delays is not None:
        breaks, images = with_images(equation, breaks)
        terms.append(Delayed(images))

    if isinstance(conditions, Boundary) and conditions.needs_end_slope:
        terms.append(Slope())
    return SpanProblem(equation, conditions, tuple(terms), breaks)
