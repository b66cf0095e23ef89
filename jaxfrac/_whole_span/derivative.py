"""Attach its derivative to a solution, by the implicit function theorem.

A change dq of the problem moves the solution by the dx that solves

    R'(x) dx = -(dR/dq) dq,

with the Jacobian at the solution. Reverse mode solves the transpose, once for all inputs. The rule
is itself differentiable, which gives the higher derivatives.

It serves `Spectral`, `GlobalNewton` and `Adaptive`, whose marches solve such equations too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._discretisation import data_or_zero, zero_unless
from .._linearised import Discretised, PanelSystem, adjoint, change_of_defects, replay
from .._panels import Unknowns
from .._support.derivatives import differentiable_if, directional, implicit
from .._support.probes import nan_derivative_if
from .._support.status import Status, code, succeeded
from .linear import Accuracy, Linearisation, LinearSolver
from .meshes import Mesh
from .problem import SpanProblem
from .residual import MeshEquations
from .task import Found
from .term import Iterate

X = TypeVar("X")


class _Implicit(Protocol[X]):
    """Equations R(x) = 0, as a pytree whose leaves are the inputs q."""

    def forcing(self, x: X, change: Self) -> X:
        """-(dR/dq) dq."""

    def product(self, x: X, step: X) -> X:
        """R'(x) step. Only a higher derivative compiles it."""

    def solve(self, x: X, right: X, transposed: bool) -> X: ...


def _attached(equations: _Implicit[X], x: X) -> X:
    """Their solution `x`, as a function of their inputs."""
    # As one vector. JAX can neither batch a rule with an empty part, as `free` may be, nor
    # transpose a solve if a part of its right side is constant.
    flat, unravel = ravel_pytree(x)
    return unravel(implicit(functools.partial(_tangent, unravel), equations, flat))


def _tangent(
    unravel: Callable[[Array], X], equations: _Implicit[X], flat: Array, change: _Implicit[X]
) -> Array:
    x = unravel(flat)

    def on_vectors(linear: Callable[..., X], **options: bool) -> Callable[[Array], Array]:
        # Inside `shard_map`, JAX mistypes the constants of a linear solve unless a jit holds them.
        return jax.jit(lambda vector: ravel_pytree(linear(x, unravel(vector), **options))[0])

    return lax.custom_linear_solve(
        on_vectors(equations.product),
        ravel_pytree(equations.forcing(x, change))[0],
        solve=lambda _, right: on_vectors(equations.solve, transposed=False)(right),
        transpose_solve=lambda _, right: on_vectors(equations.solve, transposed=True)(right),
    )


def with_derivative(
    problem: SpanProblem, solver: LinearSolver, found: Found, rtol: Array
) -> Iterate:
    """`found.x`, as a function of the `problem`.

    A failed member is differentiated as D^alpha y = 0 with zero data, which keeps its NaN from the
    rest of its batch. One whose derivative the mesh does not resolve gets NaN.
    """
    success = succeeded(found.status)
    conditions, terms = differentiable_if(success, (problem.conditions, problem.terms))
    equation = zero_unless(success, problem.equation)
    harmless = SpanProblem(equation, conditions, terms, problem.breaks)
    sizes = jnp.where(success, found.sizes, 1)
    equations = _ByTerms(harmless, found.mesh, data_or_zero(success, solver), sizes, rtol, success)
    flat, unravel = ravel_pytree(_attached(equations, found.x))
    return unravel(nan_derivative_if(found.status == code(Status.ROUGH_DERIVATIVE), problem, flat))


def forcing(
    problem: SpanProblem, mesh: Mesh, x: Iterate, change: SpanProblem, alive: Array | None = None
) -> Iterate:
    """-(dR/dq) dq, for a `change` of the problem."""

    def residual(moved: SpanProblem) -> Iterate:
        return MeshEquations.untabulated(moved, mesh, alive).residual(x)

    return directional(residual, problem, change).times(-1)


class _ByTerms(NamedTuple):
    """On a mesh of a fixed size. Only the `problem` has a derivative."""

    problem: SpanProblem
    mesh: Mesh
    solver: LinearSolver
    sizes: Array
    rtol: Array
    success: Array

    def forcing(self, x: Iterate, change: "_ByTerms") -> Iterate:
        x = data_or_zero(self.success, x)
        return forcing(self.problem, self.mesh, x, change.problem, self.success)

    def product(self, x: Iterate, step: Iterate) -> Iterate:
        equations = MeshEquations.untabulated(self.problem, self.mesh, self.success)
        return directional(equations.residual, data_or_zero(self.success, x), step)

    def solve(self, x: Iterate, right: Iterate, transposed: bool) -> Iterate:
        compute = functools.partial(_solve, transposed=transposed)
        given = self, data_or_zero(self.success, x), right
        zeros = jax.tree.map(jnp.zeros_like, right)
        return self.mesh.in_parts(self.success, compute, given, zeros, self.problem.states)


def _solve(wanted: Array, given: _ByTerms, x: Iterate, right: Iterate, transposed: bool) -> Iterate:
    """It makes its own tables and factors, so that a batch need not hold them all at once."""
    equations = MeshEquations.of(given.problem, given.mesh)
    at = Linearisation(equations, x, given.solver.factorise(equations, x))
    solve = given.solver.solve_transposed if transposed else given.solver.solve
    step = solve(at, right, Accuracy(given.rtol, given.sizes, wanted))
    return jax.tree.map(lambda part: jnp.where(wanted, part, 0), step)


def with_derivative_on_panels(
    problem: Discretised, solved: Unknowns
) -> tuple[PanelSystem, Unknowns]:
    """The system and `solved`, as functions of the equation, the closure and the breaks.

    Events, delays, variable orders and large systems have no linearised march. For them the march
    itself is taken again, and differentiated.
    """
    if problem.equation.is_only_marched:
        return replay(problem.system(), solved)
    return problem.system(), _attached(_ByMarching(problem), solved)


class _ByMarching(NamedTuple):
    """On a mesh of any length. Its defects are -R."""

    problem: Discretised

    def forcing(self, x: Unknowns, change: "_ByMarching") -> Unknowns:
        return change_of_defects(self.problem, x, change.problem)

    def product(self, x: Unknowns, step: Unknowns) -> Unknowns:
        defects = functools.partial(self.problem.system().defects, differentiable=True)
        return jax.tree.map(jnp.negative, jax.jvp(defects, (x,), (step,))[1])

    def solve(self, x: Unknowns, right: Unknowns, transposed: bool) -> Unknowns:
        system = self.problem.system()
        if transposed:
            return adjoint(system, x, right)
        return system.correction(x, right, exact=True).change
