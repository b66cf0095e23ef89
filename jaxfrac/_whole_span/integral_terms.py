"""The terms of a Caputo equation: y, and its derivatives of lower orders b.

Each is a derivative of the Taylor polynomial p, plus a fractional integral of the density:

    D^b y = D^b p + T^(alpha - b) I^(alpha - b) F,

where the integral is over the span scaled to [0, 1], and T is the span's true length.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary
from .._discretisation import Equation, Initial
from .._support.derivatives import constant, directional, implicit, replayed
from .meshes import Mesh, Weights
from .residual import Iterate, MeshEquations, SpanProblem, Term


def caputo_problem(equation: Equation, conditions: Initial | Boundary) -> SpanProblem:
    terms: list[Term] = [Derivative(k) for k in range(1 + len(equation.lower_orders))]
    if isinstance(conditions, Boundary) and conditions.needs_end_slope:
        terms.append(Slope())
    return SpanProblem(equation, conditions, tuple(terms))


class Tables(NamedTuple):
    """`polynomials` are D^b of each t^k / k! at the nodes, and `stretch` is T^(alpha - b)."""

    polynomials: tuple[Array, ...]
    stretch: Array
    weights: Weights


class FractionalIntegral(Term):
    @abc.abstractmethod
    def order(self, equation: Equation) -> Array:
        """alpha - b: one for all components, or one for each."""

    @abc.abstractmethod
    def polynomials(self, equation: Equation, fractions: Array) -> tuple[Array, ...]:
        """D^b of the polynomial for each initial value, at these fractions of the span."""

    def tables(self, problem: SpanProblem, mesh: Mesh) -> Tables:
        equation = problem.equation
        order = self.order(equation)[: problem.states]
        stretch = _per_component(equation.length**order)
        return Tables(self.polynomials(equation, mesh.nodes), stretch, mesh.weights(order))

    def value(self, equations: MeshEquations, x: Iterate, tables: Tables | None) -> Array:
        problem = equations.problem
        mesh = equations.mesh
        initial = equations.initial_values(x.free)
        if tables is not None:
            integral = tables.stretch * tables.weights.integrate(x.density)
            return _combined(initial, tables.polynomials) + problem.with_parameters(integral)

        # At a solution the integral is known, and only its derivative is wanted.
        polynomial = _combined(initial, self.polynomials(problem.equation, mesh.nodes))
        known = (x.terms[problem.terms.index(self)] - polynomial)[: problem.states]
        order = self.order(problem.equation)[: problem.states]
        wanted = jnp.bool(True) if equations.alive is None else equations.alive
        given = _Integral(mesh, order, problem.equation.length, x.density, wanted)
        return polynomial + problem.with_parameters(implicit(_change_of_integral, given, known))

    def without_density(self, equations: MeshEquations, x: Iterate, tables: Tables) -> Array:
        return _combined(equations.initial_values(x.free), tables.polynomials)

    def matrix(self, tables: Tables) -> Array | None:
        matrix = tables.weights.matrix()
        return None if matrix is None else tables.stretch * matrix


class Derivative(FractionalIntegral):
    """y itself for the `channel` 0, and then the derivative of each of the lower orders."""

    channel: int = eqx.field(static=True)

    def order(self, equation: Equation) -> Array:
        if self.channel == 0:
            return equation.alpha
        return equation.alpha - equation.lower_orders[self.channel - 1]

    def polynomials(self, equation: Equation, fractions: Array) -> tuple[Array, ...]:
        responses = equation.slope_response(fractions.ravel())[self.channel]
        of_y0 = jnp.full((), self.channel == 0, fractions.dtype)
        return of_y0, *responses.reshape(-1, *fractions.shape)


class Slope(FractionalIntegral):
    """y', for conditions on it at the end. They come only with orders up to 2."""

    is_argument = False

    def order(self, equation: Equation) -> Array:
        return equation.alpha - 1

    def polynomials(self, equation: Equation, fractions: Array) -> tuple[Array, ...]:
        return jnp.zeros((), fractions.dtype), jnp.ones_like(fractions)


def _combined(initial: Initial, polynomials: tuple[Array, ...]) -> Array:
    parts = [_per_component(x) * p for x, p in zip(initial, polynomials, strict=True)]
    return sum(parts[1:], parts[0])


class _Integral(NamedTuple):
    """T^order I^order F. No work is spent on a member that has not `wanted` it."""

    mesh: Mesh
    order: Array
    length: Array
    density: Array
    wanted: Array


def _change_of_integral(given: _Integral, integral: Array, change: _Integral) -> Array:
    """Left to itself, reverse mode would hold and transpose the weights of a whole batch."""
    stretch = _per_component(given.length**given.order)
    total = jnp.zeros_like(integral)
    if change.density is not None:
        total += stretch * given.mesh.weights(given.order).integrate(change.density)
    if change.length is not None:
        total += _per_component(given.order * change.length / given.length) * integral
    if change.order is not None:
        in_order = stretch * _derivative_in_order(given) + jnp.log(given.length) * integral
        total += _per_component(change.order) * in_order
    return total


def _derivative_in_order(given: _Integral) -> Array:
    """Of I^order F, as plain data."""

    def differentiate(given: _Integral) -> Array:
        def integral(order: Array) -> Array:
            return given.mesh.weights(order).integrate(given.density)

        return directional(integral, given.order, jnp.ones_like(given.order))

    fixed = constant(given)
    zeros = jnp.zeros_like(fixed.density)
    found = fixed.mesh.in_parts(
        fixed.wanted, lambda _, one: differentiate(one), (fixed,), zeros, len(zeros)
    )
    return replayed(differentiate, given, found)


def _per_component(numbers: Array) -> Array:
    return numbers.reshape(-1, 1, 1)
