"""`GlobalNewton` on the fixed panels of `Collocation`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._adaptive import ByGlobalNewton, MeshRequest, MeshSolution, on_panels, unsolved
from .._discretisation import PanelMesh, Values, is_resolved
from .._fixed_grid import largest_difference, solution_fields
from .._march import Steering
from .._panels import Interpolant, Panels, PanelScheme, Points
from .._problem import Bounded, Guess, Problem, Search, Searcher
from .._results import ShootingSolution
from .._support.arrays import epsilon
from .._support.derivatives import constant
from .._support.programs import compiled
from .._support.status import Status, fail_unless, first_failure, succeeded


@compiled
def newton_on_grid(grid: Any, problem: Problem, search: Search, valid: Array) -> ShootingSolution:
    searcher = Searcher(problem, search)
    equation = searcher.equation
    fixed = constant(searcher.equation)
    attempt, values = _solve(searcher, grid.mesh(equation), Guess.of(searcher), valid)
    error = None
    if problem.estimate_error:
        curve = Interpolant.on_grid(
            grid.mesh(fixed), fixed.t0, fixed.length, fixed.alpha, constant(values)
        )
        guess = Guess(attempt.solved.free, curve.value)
        mesh = grid.refined(fixed).mesh(fixed)
        again, finer = _solve(searcher, mesh, guess, succeeded(attempt.status))
        error = largest_difference(fixed, grid, *constant((values, finer)), succeeded(again.status))
    fields = solution_fields(grid, problem, equation, values, attempt.status, error)
    fields["_by_global_newton"] = True
    return searcher.with_history(fields, attempt.search.record, attempt.search.residual)


def _solve(
    searcher: Searcher, mesh: PanelMesh, guess: Guess, wanted: Array
) -> tuple[MeshSolution, Values]:
    """The points are Gauss-Radau ones, so the discrete solution is the one that shooting finds."""
    equation = searcher.equation
    closure = Bounded(searcher.boundary)
    fixed = constant(equation)
    tol = constant(searcher.search.tol)
    most = searcher.max_shots
    scheme = PanelScheme.of(fixed, Points(mesh.degree, gauss=False))
    zero = jnp.zeros_like(fixed.length)
    plan = Panels.between(fixed.t0, jnp.asarray(mesh.edges, zero.dtype) * fixed.length)
    rtol = zero + epsilon(zero) ** 0.75
    no_breaks = zero[None][:0]
    steering = Steering(plan, zero + jnp.inf, rtol, zero, no_breaks, fixed.length, plan.count)
    blank = unsolved(scheme, guess.free, plan.capacity, most)
    solver = ByGlobalNewton(constant(closure), guess, tol, most, refines=False)
    attempt = solver.solve(MeshRequest(scheme, blank, steering, jnp.bool(True), wanted))

    resolved = fail_unless(is_resolved(attempt.solved.states[:, 0]), Status.STEP_FAILED)
    status = first_failure(fail_unless(wanted, Status.INVALID_INPUT), attempt.status)
    attempt = attempt._replace(status=first_failure(status, resolved))
    initial, found = on_panels(equation, closure, scheme.points, no_breaks, attempt)
    y, rates = (
        x.swapaxes(0, 1).reshape(equation.components, -1) for x in (found.values, found.rates)
    )
    return attempt, Values(jnp.c_[initial[0], y], initial, rates)
