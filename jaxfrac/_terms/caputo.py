"""The terms of a Caputo equation: y, and its derivatives of lower orders b.

Each is a derivative of the Taylor polynomial p, plus a fractional integral of the density:

    D^b y = D^b p + T^(alpha - b) I^(alpha - b) F,

where the integral is over the span scaled to [0, 1], and T is the span's true length.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation, Initial
from .._support.arrays import einsum
from .._support.derivatives import constant, directional, implicit, replayed
from .._support.loops import scan
from .._whole_span import Iterate, Mesh, MeshEquations, Term, Weights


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

    def tables(self, equations: MeshEquations) -> Tables:
        equation = equations.equation
        mesh = equations.mesh
        order = self.order(equation)[: equations.problem.states]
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
        length = problem.equation.length
        given = _Integral(constant(mesh), problem.break_shifts, order, length, x.density, wanted)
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
        return equation.positive_orders - equation.lower_orders[self.channel - 1]

    def polynomials(self, equation: Equation, fractions: Array) -> tuple[Array, ...]:
        responses = equation.slope_response(fractions.ravel())[self.channel]
        of_y0 = jnp.full((), self.channel == 0, fractions.dtype)
        return of_y0, *responses.reshape(-1, *fractions.shape)


class Slope(FractionalIntegral):
    """y', for conditions on it at the end. They come only with orders up to 2."""

    is_argument = False

    def order(self, equation: Equation) -> Array:
        return equation.positive_orders - 1

    def polynomials(self, equation: Equation, fractions: Array) -> tuple[Array, ...]:
        return jnp.zeros((), fractions.dtype), jnp.ones_like(fractions)


def _combined(initial: Initial, polynomials: tuple[Array, ...]) -> Array:
    parts = [_per_component(x) * p for x, p in zip(initial, polynomials, strict=True)]
    return sum(parts[1:], parts[0])


class _Integral(NamedTuple):
    """T^order I^order F. No work is spent on a member that has not `wanted` it.

    The `mesh` is constant, and moves only by the `shifts` of its breaks.
    """

    mesh: Mesh
    shifts: Array | None
    order: Array
    length: Array
    density: Array
    wanted: Array

    def on_unit_span(self) -> Array:
        return self.mesh.shifted(self.shifts).weights(self.order).integrate(self.density)


def _change_of_integral(given: _Integral, integral: Array, change: _Integral) -> Array:
    """Left to itself, reverse mode would hold and transpose the weights of a whole batch."""
    stretch = _per_component(given.length**given.order)
    total = jnp.zeros_like(integral)
    if change.density is not None:
        total += stretch * given._replace(density=change.density).on_unit_span()
    if change.length is not None:
        total += _per_component(given.order * change.length / given.length) * integral
    if change.order is not None:
        in_order = stretch * _as_data(_derivative_in_order, given, integral.shape)
        total += _per_component(change.order) * (in_order + jnp.log(given.length) * integral)
    if change.shifts is not None:
        in_shifts = _as_data(_derivatives_in_shifts, given, (len(change.shifts), *integral.shape))
        total += stretch * einsum("b,b...->...", change.shifts, in_shifts)
    return total


def _derivative_in_order(given: _Integral) -> Array:
    def integral(order: Array) -> Array:
        return given._replace(order=order).on_unit_span()

    return directional(integral, given.order, jnp.ones_like(given.order))


def _derivatives_in_shifts(given: _Integral) -> Array:
    """One break after another, since each needs weights of its own."""
    assert given.shifts is not None

    def integral(shifts: Array) -> Array:
        return given._replace(shifts=shifts).on_unit_span()

    units = jnp.eye(len(given.shifts), dtype=given.shifts.dtype)
    return scan(lambda _, unit: (None, directional(integral, given.shifts, unit)), None, units)[1]


def _as_data(
    differentiate: Callable[[_Integral], Array], given: _Integral, shape: tuple[int, ...]
) -> Array:
    """`differentiate(given)`, of this `shape`, with nothing in it for reverse mode to hold."""
    fixed = constant(given)
    zeros = jnp.zeros(shape, fixed.density.dtype)
    found = fixed.mesh.in_parts(
        fixed.wanted, lambda _, one: differentiate(one), (fixed,), zeros, len(fixed.density)
    )
    return replayed(differentiate, given, found)


def _per_component(numbers: Array) -> Array:
    return numbers.reshape(-1, 1, 1)
