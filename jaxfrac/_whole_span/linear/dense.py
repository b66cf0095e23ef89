"""Solve the linear equations by the LU factors of the condensed matrix.

With J_k = df/dU_k at the nodes, and M_k the matrix of term k, the rows of F hold

    1 - sum over k of J_k M_k,

and the free values and the conditions add a border. Pivoting copes with solutions that grow by any
factor across the span. The merit is the length of the step that the residual would call for. Unlike
a norm of the residual, it does not depend on how the equations are scaled, which matters in a layer
(Deuflhard, Newton Methods for Nonlinear Problems, 2004).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._large import signs
from ..._support.arrays import epsilon, largest, never_zero
from ..._support.derivatives import directional, transpose
from ..._support.linalg import factored, solve_factored
from ..._support.loops import batched_with, fori_loop
from ..residual import Iterate, MeshEquations
from ..stiffness import Slopes, Stiffness, received, slopes_of_rates
from .base import Accuracy, Aim, Conditioning, Linearisation, LinearSolver, Step
from .condensed import Condensed, change_of_conditions

# The roundings in the data, in the size of f, and at each node. The last kind is scattered, so the
# step to the finer mesh and the merit that it leaves each show it once more.
_ROUNDINGS = 4, 4, 1
# The merit is a mean, and the error a maximum.
_PER_MERIT = 4


class Factors(NamedTuple):
    """The Jacobian at `x`. Each row of the matrix was multiplied by its entry in `row_scales`."""

    x: Iterate
    slopes: Slopes
    row_scales: Array
    lu: tuple[Array, Array]


class Dense(LinearSolver):
    def factorise(self, equations: MeshEquations, x: Iterate) -> Factors:
        slopes = slopes_of_rates(equations, x)
        system = _condensed(equations, x, slopes)
        # Partial pivoting needs rows of like size.
        row_scales = 1 / _row_sizes(equations, x, slopes)
        matrix = (transposed_matrix(system, slopes) * row_scales).T
        return Factors(x, slopes, row_scales, factored(matrix))

    def step(self, at: Linearisation, residual: Iterate, aim: Aim, wanted: Array) -> Step:
        change = _solve(at, residual.times(-1))
        sizes = jnp.maximum(largest(at.x.y), largest(at.x.y + change.y))
        sizes = _with_floor(at.equations, at.x, sizes)
        merit = _length(change.y, sizes)
        # What rounding has left shows in the next merit.
        return Step(change, sizes, merit, 0 * merit)

    def merit(self, at: Linearisation, residual: Iterate, sizes: Array) -> Array:
        return _length(_solve(at, residual).y, sizes)

    def conditioning(
        self, at: Linearisation, sizes: Array, gain: Array, wanted: Array
    ) -> Conditioning:
        """From the responses to three errors: in the data, in the size of f, and at each node."""
        equations = at.equations
        x = at.x
        zero = x.times(0)
        if equations.problem.boundary is None:
            in_data = zero.with_term(0, zero.y + sizes[:, None, None])
        else:
            in_data = zero._replace(free=change_of_conditions(equations, sizes))
        in_scale = zero._replace(density=x.density)
        at_nodes = _roundings(equations, x)
        probes = jax.tree.map(lambda *parts: jnp.stack(parts), in_data, in_scale, at_nodes)
        responses = jax.vmap(functools.partial(_solve, at))(probes)
        effects = jax.vmap(functools.partial(equations.effect_of, x))(responses)

        true_sizes = equations.sizes(x)
        counts = jnp.array(_ROUNDINGS, sizes.dtype)
        rounding = (counts[:, None] * effects).sum(axis=0) + _of_edges(equations, x)
        # A solution that is exactly zero has no rounding.
        rounding = jnp.where(true_sizes > 0, epsilon(sizes) * rounding, 0)
        return Conditioning(
            gain=jnp.maximum((effects[0] / sizes).max(), 1),
            resonance=jnp.ones_like(gain),
            per_merit=_PER_MERIT * true_sizes,
            rounding=rounding,
            stiffness=Stiffness.of(equations, at.factors.slopes, sizes),
            response=responses.y[0],
        )

    def solve(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        solve = functools.partial(_solve, at)
        if accuracy.is_trial:  # its misfit is measured next, and shows what rounding has left
            return solve(right)
        return _refined(solve, _product(at), right, accuracy, 1 / accuracy.sizes)

    def solve_transposed(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        factors = at.factors
        system = _condensed(at.equations, factors.x, factors.slopes)

        def inverse(c: Array) -> Array:
            return solve_factored(factors.lu, c, transposed=True) * factors.row_scales

        solve = functools.partial(system.solve_transposed, transposed_inverse=inverse)
        return _refined(solve, transpose(_product(at), right), right, accuracy, accuracy.sizes)


def transposed_matrix(system: Condensed, slopes: Slopes) -> Array:
    """Of the condensed equations. LAPACK stores by columns, so this is the order that it needs."""
    equations = system.equations
    x = system.x
    pairs = zip(equations.problem.terms, equations.tables, strict=True)
    matrices = [term.matrix(tables) for term, tables in pairs if term.is_argument]
    if any(matrix is None for matrix in matrices):
        return jax.jacfwd(system.product)(system.zeros()).T

    states = len(x.density)
    size = x.density.size
    block = jnp.eye(size, dtype=x.y.dtype)
    for slope, matrix in zip(slopes, matrices, strict=True):
        assert matrix is not None
        slope = slope[:, :states].reshape(states, states, -1).swapaxes(0, 1)
        # The axes are (component of F, source, component of f, target).
        block -= (slope[:, None] * matrix[:, :, None]).reshape(size, size)
    if not len(x.free):
        return block

    def of_free_value(free: Array) -> Array:
        return -system.change_of_rates(system.completed(free, None, None)).ravel()

    identity = jnp.eye(len(x.free), dtype=x.y.dtype)
    of_condition = transpose(lambda v: system.expand(v, None)[1], system.zeros())
    of_rates = jnp.vstack([jax.vmap(of_free_value)(identity), block])
    return jnp.hstack([jax.vmap(of_condition, out_axes=1)(identity), of_rates])


def _row_sizes(equations: MeshEquations, x: Iterate, slopes: Slopes) -> Array:
    """About the largest part of each row, if each unknown moves y by its size."""
    equation = equations.equation
    sizes = _with_floor(equations, x, largest(x.y))
    of_density = sizes / equation.length**equation.alpha
    terms = [term for term in equations.problem.terms if term.is_argument]
    of_arguments = jnp.stack([of_density * equation.length ** t.order(equation) for t in terms])
    of_rates = (abs(slopes) * of_arguments[:, None, :, None, None]).sum(axis=(0, 2))
    of_rates += of_density[: len(x.density), None, None]
    if equations.problem.boundary is None:
        return of_rates.ravel()
    return jnp.append(never_zero(change_of_conditions(equations, sizes)), of_rates)


def _condensed(equations: MeshEquations, x: Iterate, slopes: Slopes) -> Condensed:
    def change_of_rates(change: Iterate) -> Array:
        return (slopes * equations.arguments(change)[:, None]).sum(axis=(0, 2))

    return Condensed(equations, x, change_of_rates)


def _solve(at: Linearisation, right: Iterate) -> Iterate:
    factors = at.factors
    system = _condensed(at.equations, factors.x, factors.slopes)
    return system.solve(right, lambda b: solve_factored(factors.lu, b * factors.row_scales))


def _product(at: Linearisation) -> Callable[[Iterate], Iterate]:
    """With the Jacobian at `at.x` itself, though the factors may be older."""
    return lambda change: directional(at.equations.residual, at.x, change)


def _refined(
    solve: Callable[[Iterate], Iterate],
    product: Callable[[Iterate], Iterate],
    right: Iterate,
    accuracy: Accuracy,
    weights: Array,
) -> Iterate:
    """One round of iterative refinement, since in a layer the terms come from a cancellation."""

    def size(change: Iterate) -> Array:
        return (largest(change.y) * weights).max()

    def improve(number: Array, state: tuple[Iterate, Iterate, Iterate]) -> tuple[Iterate, ...]:
        solution, _, residual = state
        correction = solve(residual)
        solution = solution.plus(correction)
        return solution, correction, right.plus(product(solution), -1)

    zero = jax.tree.map(jnp.zeros_like, right)
    start = batched_with(accuracy.wanted, (zero, zero, right))
    solution, correction, _ = fori_loop(0, 2, improve, start)
    # If the first solve left a part p of its result, the second leaves p^2.
    allowed = jnp.sqrt(accuracy.rtol) * jnp.maximum(size(solution), size(right))
    is_accurate = size(correction) <= allowed
    has_failed = accuracy.wanted & ~is_accurate
    return jax.tree.map(lambda part: jnp.where(has_failed, jnp.nan, part), solution)


def _length(y: Array, sizes: Array) -> Array:
    return jnp.sqrt(((y / sizes[:, None, None]) ** 2).mean())


def _with_floor(equations: MeshEquations, x: Iterate, sizes: Array) -> Array:
    """A component in which the others cancel is measured against what they contribute."""
    if len(sizes) > 1:
        sizes = jnp.maximum(sizes, epsilon(sizes) ** 0.25 * received(equations, x))
    return never_zero(sizes)


def _roundings(equations: MeshEquations, x: Iterate) -> Iterate:
    """The sizes of the parts of each equation, with scattered signs."""
    polynomial = equations.consistent(x.free, None)
    parts = jax.tree.map(lambda whole, part: abs(whole) + abs(part), x, polynomial)
    scattered = jax.tree.map(lambda part: part * signs(part.shape, part.dtype), parts)
    return scattered._replace(free=jnp.zeros_like(x.free))


def _of_edges(equations: MeshEquations, x: Iterate) -> Array:
    """The result's edges are rounded times. This is the most that y changes by t dy/dt."""
    mesh = equations.mesh
    gaps = mesh.widths[:, None] * jnp.diff(mesh.table(lambda family: family.nodes))
    return largest(jnp.diff(x.y) * (mesh.nodes[:, 1:] / gaps)) / 2
