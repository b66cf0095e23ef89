"""Solve the linear equations by the LU factors of the condensed matrix.

With J_k = df/dU_k at the nodes, and M_k the matrix of term k, the rows of F hold

    1 - sum over k of J_k M_k.

A term that reads y has the matrix L_k M_0, and one that is the left side takes the place of 1. The
free values and the conditions add a border. Pivoting copes with solutions that grow by any factor
across the span. The merit is the length of the step that the residual would call for. Unlike a norm
of the residual, it does not depend on how the equations are scaled, which matters in a layer
(Deuflhard, Newton Methods for Nonlinear Problems, 2004).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._large import signs
from ..._support.arrays import einsum, epsilon, largest, never_zero
from ..._support.derivatives import directional, transpose
from ..._support.linalg import factored, solve_factored
from ..._support.loops import batched_with, fori_loop
from ..residual import MeshEquations
from ..stiffness import Slopes, Stiffness, received, slopes_of_rates
from ..term import Iterate, MapOfY
from .base import Accuracy, Conditioning, LinearSolver
from .condensed import Condensed, change_of_conditions
from .stepper import Aim, Linearisation, Step

# The roundings in the data, in the size of f, and at each node. The last kind is scattered, so the
# step to the finer mesh and the merit that it leaves each show it once more.
_ROUNDINGS = 4, 4, 1
# The merit is a mean, and the error a maximum.
_PER_MERIT = 4


class Factors(NamedTuple):
    """The Jacobian at `x`. Each row of the matrix was multiplied by its entry in `row_scales`."""

    x: Iterate
    slopes: Slopes
    maps: dict[int, MapOfY]
    row_scales: Array
    lu: tuple[Array, Array]
    border: tuple | None = None


class Dense(LinearSolver):
    def factorise(self, equations: MeshEquations, x: Iterate) -> Factors:
        slopes = slopes_of_rates(equations, x)
        maps = _maps_of_y(equations, x)
        system = _condensed(equations, x, slopes, maps)
        # Partial pivoting needs rows of like size.
        row_scales = 1 / _row_sizes(equations, x, slopes)
        matrix = (transposed_matrix(system, slopes) * row_scales).T
        matrix, border = self.with_border(system, matrix, row_scales)
        return Factors(x, slopes, maps, row_scales, factored(matrix), border)

    def with_border(
        self, system: Condensed, matrix: Array, row_scales: Array
    ) -> tuple[Array, tuple | None]:
        """A subclass may add rows and columns, and keep what it needs of them."""
        return matrix, None

    def system(self, at: Linearisation) -> Condensed:
        factors = at.factors
        return _condensed(at.equations, factors.x, factors.slopes, factors.maps)

    def inverse(self, at: Linearisation, right: Iterate) -> Iterate:
        """By the factors alone."""
        factors = at.factors
        return self.system(at).solve(
            right, lambda b: solve_factored(factors.lu, b * factors.row_scales)
        )

    def step(self, at: Linearisation, residual: Iterate, aim: Aim, wanted: Array) -> Step:
        return self.step_of(at, self.inverse(at, residual.times(-1)))

    def step_of(self, at: Linearisation, change: Iterate) -> Step:
        sizes = jnp.maximum(largest(at.x.y), largest(at.x.y + change.y))
        sizes = _with_floor(at.equations, at.x, sizes)
        merit = self.length(change, sizes)
        # What rounding has left shows in the next merit.
        return Step(change, sizes, merit, 0 * merit)

    def merit(self, at: Linearisation, residual: Iterate, sizes: Array) -> Array:
        return self.length(self.inverse(at, residual), sizes)

    def length(self, change: Iterate, sizes: Array) -> Array:
        return jnp.sqrt(((change.y / sizes[:, None, None]) ** 2).mean())

    def conditioning(
        self, at: Linearisation, sizes: Array, gain: Array, wanted: Array
    ) -> Conditioning:
        """From the responses to three errors: in the data, in the size of f, and at each node.

        The data of an initial value problem may be far smaller than y becomes. So it has a fourth
        error, which at each time is as large as y has been so far.
        """
        equations = at.equations
        x = at.x
        zero = x.times(0)
        in_scale = zero._replace(density=equations.left_side(x))
        errors = [_in_data(equations, x, sizes), in_scale, _roundings(equations, x)]
        so_far = None
        if equations.problem.is_marched:
            so_far = _sizes_so_far(equations, x)
            errors.append(zero.with_term(0, so_far))
        probes = jax.tree.map(lambda *parts: jnp.stack(parts), *errors)
        responses = jax.vmap(functools.partial(self.inverse, at))(probes)
        effects = jax.vmap(functools.partial(equations.effect_of, x))(responses)
        gains = jnp.maximum((effects / sizes).max(axis=1), 1)

        shares = None
        if so_far is not None:
            from_panel = gains[3] * jnp.maximum(sizes[:, None] / so_far[..., 0], 1)
            shares = jnp.fmin(from_panel / gains[0], 1)
            effects = effects[np.array([3, 1, 2])]

        true_sizes = equations.sizes(x)
        counts = jnp.array(_ROUNDINGS, sizes.dtype)
        rounding = (counts[:, None] * effects).sum(axis=0) + _of_edges(equations, x)
        # A solution that is exactly zero has no rounding.
        rounding = jnp.where(true_sizes > 0, epsilon(sizes) * rounding, 0)
        return Conditioning(
            gain=gains[0],
            resonance=jnp.ones_like(gain),
            per_merit=_PER_MERIT * true_sizes,
            rounding=rounding,
            stiffness=Stiffness.of(equations, at.factors.slopes, sizes),
            response_of_y=_polynomials_of_response(equations, x, errors[0], responses),
            shares=shares,
        )

    def solve(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        solve = functools.partial(self.inverse, at)
        if accuracy.is_trial:  # its misfit is measured next, and shows what rounding has left
            return solve(right)
        return _refined(solve, _product(at), right, accuracy, 1 / accuracy.sizes)

    def solve_transposed(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        factors = at.factors

        def inverse(c: Array) -> Array:
            return solve_factored(factors.lu, c, transposed=True) * factors.row_scales

        solve = functools.partial(self.system(at).solve_transposed, transposed_inverse=inverse)
        return _refined(solve, transpose(_product(at), right), right, accuracy, accuracy.sizes)


def condensed_matrix(equations: MeshEquations, x: Iterate) -> Array:
    """The conditions and the rows of F, by the free values and F."""
    slopes = slopes_of_rates(equations, x)
    return transposed_matrix(_condensed(equations, x, slopes, _maps_of_y(equations, x)), slopes).T


def transposed_matrix(system: Condensed, slopes: Slopes) -> Array:
    """Of the condensed equations. LAPACK stores by columns, so this is the order that it needs."""
    equations = system.equations
    x = system.x
    problem = equations.problem
    pairs = zip(problem.terms, equations.tables, strict=True)
    matrices = [term.matrix(tables) for term, tables in pairs if term.is_argument]
    if any(matrix is None and k not in system.maps for k, matrix in enumerate(matrices)):
        return jax.jacfwd(system.product)(system.zeros()).T

    states = len(x.density)
    size = x.density.size
    block = jnp.eye(size, dtype=x.y.dtype)
    if problem.left_side is not None:
        block = _weighted(
            matrices[problem.left_side], jnp.eye(states, dtype=block.dtype)[..., None]
        )
    counts = [term.channels(problem.equation) for term in problem.terms if term.is_argument]
    in_y = []
    for k, own in enumerate(lax.split(slopes, counts)):
        if k in system.maps:
            of_y = system.maps[k].of_y[:, :, :, :states]
            by_row = own.swapaxes(0, 1).reshape(states, *of_y.shape[:3])
            in_y.append(einsum("arpi,rpicqj->cqjapi", by_row, of_y))
        else:
            block -= _weighted(matrices[k], own[0, :, :states].reshape(states, states, -1))
    if in_y:
        block -= _through_y(matrices[0], sum(in_y[1:], in_y[0]))
    if not len(x.free):
        return block

    def of_free_value(free: Array) -> Array:
        return -system.change_of_rates(system.completed(free, None, None)).ravel()

    identity = jnp.eye(len(x.free), dtype=x.y.dtype)
    of_condition = transpose(lambda v: system.expand(v, None)[1], system.zeros())
    of_rates = jnp.vstack([jax.vmap(of_free_value)(identity), block])
    return jnp.hstack([jax.vmap(of_condition, out_axes=1)(identity), of_rates])


def _weighted(matrix: Array | None, slope: Array) -> Array:
    """The transpose of J M. The `slope` J has the axes (component of f, of F, target or 1)."""
    assert matrix is not None
    size = len(slope) * matrix.shape[-1]
    # The axes are (component of F, source, component of f, target).
    return (slope.swapaxes(0, 1)[:, None] * matrix[:, :, None]).reshape(size, size)


def _through_y(matrix: Array | None, in_y: Array) -> Array:
    """The transpose of J L M_0. `in_y` is that of J L, with y's three axes first."""
    assert matrix is not None
    states = len(in_y)
    nodes = matrix.shape[-1]
    matrix = jnp.broadcast_to(matrix, (states, nodes, nodes))
    product = einsum("csm,cmx->csx", matrix, in_y.reshape(states, nodes, -1))
    return product.reshape(states * nodes, -1)


def _maps_of_y(equations: MeshEquations, x: Iterate) -> dict[int, MapOfY]:
    pairs = enumerate(zip(equations.problem.terms, equations.tables, strict=True))
    maps = {k: term.linearised(equations, x, tables) for k, (term, tables) in pairs}
    return {k: found for k, found in maps.items() if found is not None}


def _row_sizes(equations: MeshEquations, x: Iterate, slopes: Slopes) -> Array:
    """About the largest part of each row, if each unknown moves y by its size."""
    equation = equations.problem.effective
    sizes = _with_floor(equations, x, largest(x.y))
    of_density = sizes / equation.length**equation.alpha
    pairs = zip(equations.problem.by_channel, equations.arguments(x), strict=True)
    of_arguments = jnp.stack(
        [
            of_density * equation.length ** term.order(equation) if term.is_local else largest(own)
            for term, own in pairs
        ]
    )
    of_rates = (abs(slopes) * of_arguments[:, None, :, None, None]).sum(axis=(0, 2))
    of_rates += of_density[: len(x.density), None, None]
    if equations.problem.boundary is None:
        return of_rates.ravel()
    return jnp.append(never_zero(change_of_conditions(equations, x, sizes)), of_rates)


def _condensed(
    equations: MeshEquations, x: Iterate, slopes: Slopes, maps: dict[int, MapOfY]
) -> Condensed:
    def change_of_rates(change: Iterate) -> Array:
        return (slopes * equations.arguments(change)[:, None]).sum(axis=(0, 2))

    return Condensed(equations, x, change_of_rates, maps)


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


def _with_floor(equations: MeshEquations, x: Iterate, sizes: Array) -> Array:
    """A component in which the others cancel is measured against what they contribute."""
    if len(sizes) > 1:
        sizes = jnp.maximum(sizes, epsilon(sizes) ** 0.25 * received(equations, x))
    return never_zero(sizes)


def _in_data(equations: MeshEquations, x: Iterate, sizes: Array) -> Iterate:
    """A change of the initial values or the conditions that moves y by its `sizes` if f = 0."""
    zero = x.times(0)
    if equations.problem.boundary is None:
        return zero.with_term(0, zero.y + sizes[:, None, None])
    change = zero._replace(free=change_of_conditions(equations, x, sizes))
    if equations.equation.algebraic is None:
        return change
    unconditioned = jnp.where(equations.equation.is_algebraic, sizes, 0)
    return change.with_term(0, zero.y + unconditioned[:, None, None])


def _polynomials_of_response(
    equations: MeshEquations, x: Iterate, error: Iterate, responses: Iterate
) -> Array:
    """Of the first of the `responses`, which is to this `error` in the data."""
    if not equations.problem.has_two_ends:
        return responses.y[0]
    response = jax.tree.map(lambda part: part[0], responses)
    # What was added to y itself is a constant, and moves no end value that y is factored by.
    response = response.with_term(0, response.y - error.y)
    polynomials = directional(equations.polynomials, x, response) + error.y
    # One of order 0 has no modes of its own, and may copy a response that is unbounded.
    return jnp.where(equations.equation.is_algebraic[:, None, None], 0, polynomials)


def _sizes_so_far(equations: MeshEquations, x: Iterate) -> Array:
    """At each node, max |y| since t0."""
    sizes = jnp.maximum(abs(x.y).reshape(len(x.y), -1), abs(equations.y0(x))[:, None])
    return lax.cummax(sizes, axis=1).reshape(x.y.shape)


def _roundings(equations: MeshEquations, x: Iterate) -> Iterate:
    """The sizes of the parts of each equation, with scattered signs."""
    polynomial = equations.consistent(x.free, None)
    for k, term in enumerate(equations.problem.terms):
        if not term.is_local:  # it is no sum of these two parts, and need not be defined without F
            polynomial = polynomial.with_term(k, x.terms[k])
    sides = x._replace(density=equations.left_side(x))
    parts = jax.tree.map(lambda whole, part: abs(whole) + abs(part), sides, polynomial)
    scattered = jax.tree.map(lambda part: part * signs(part.shape, part.dtype), parts)
    return scattered._replace(free=jnp.zeros_like(x.free))


def _of_edges(equations: MeshEquations, x: Iterate) -> Array:
    """The result's edges are rounded times. This is the most that y changes by t dy/dt."""
    mesh = equations.mesh
    gaps = mesh.widths[:, None] * jnp.diff(mesh.table(lambda family: family.nodes))
    return largest(jnp.diff(x.y) * (mesh.distances[:, 1:] / gaps)) / 2
