"""Solve a mild problem on the mesh that its batch shares: once, with no second try."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._shooting import Record
from .._support.arrays import select
from .._support.probes import Probe, when_differentiated
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .derivative_check import AtSolution, derivative_error
from .estimate import estimate
from .linear import Krylov, Linearisation
from .meshes import Mesh, SharedMesh, SharedWithBreaks
from .newton import Limits, newton
from .problem import SpanProblem
from .residual import MeshEquations
from .task import Found, Task
from .term import Iterate

# The coarse solve aims to leave this part of the tolerance. It is small, since a resonance that the
# steps have not shown may amplify it.
_COARSE_LEFTOVER = 1 / 1024


class _Solved(NamedTuple):
    """The fields of a `Found` but its mesh, which must stay shared, and the equations' `gain`."""

    x: Iterate
    sizes: Array
    conditions: Array
    error: Array
    status: Array
    record: Record
    gain: Array


def on_shared_mesh(
    task: Task, solver: Krylov, differentiable: SpanProblem, panels: int, wanted: Array
) -> Found:
    """`differentiable` is the task's problem. If it moves, the status covers its derivative."""
    problem = task.problem
    mesh: Mesh = SharedMesh.of(panels, problem.equation.smooth, task.goal.rtol.dtype)
    if (breaks := problem.break_fractions) is not None:
        mesh = SharedWithBreaks.of(panels, problem.equation, breaks)
    # Neither mesh reads what a member would get `otherwise`.
    solved = mesh.in_parts(wanted, _solve, (task, solver, mesh), None, problem.states)
    assert solved is not None
    fine = mesh.finer()
    given = task, solver, fine, solved, solved.status
    status = when_differentiated(_with_derivative_checked, differentiable, *given)
    return Found(
        fine, solved.x, solved.sizes, solved.conditions, solved.error, status, solved.record
    )


def _solve(wanted: Array, task: Task, solver: Krylov, mesh: Mesh) -> _Solved:
    equations = MeshEquations.of(task.problem, mesh)
    limits = Limits(task.iteration_tolerance(_COARSE_LEFTOVER), task.max_steps)
    coarse = newton(equations, solver, task.start(equations), limits, task.empty_record(), wanted)
    converged = succeeded(coarse.status)
    conditioning = solver.conditioning(coarse.at, coarse.sizes, coarse.gain, converged)
    fine = estimate(task, solver, coarse, conditioning, converged)

    has_stalled = coarse.status == code(Status.STALLED)
    status = jnp.where(has_stalled, code(Status.NOT_MILD), coarse.status)
    status = first_failure(status, fail_unless(fine.verdict.is_accurate, Status.UNRESOLVED))
    status = first_failure(status, task.status_of_conditions(fine.conditions))
    x = fine.at.x
    record = select(wanted, coarse.record.add(x.free, fine.conditions), coarse.record)
    return _Solved(
        x, fine.sizes, fine.conditions, fine.error.max(), status, record, conditioning.gain
    )


def _with_derivative_checked(
    _: SpanProblem,
    probe: Probe,
    task: Task,
    solver: Krylov,
    mesh: Mesh,
    solved: _Solved,
    status: Array,
) -> Array:
    def excess(wanted: Array, task: Task, solver: Krylov, mesh: Mesh, solved: _Solved) -> Array:
        equations = MeshEquations.of(task.problem, mesh)
        at = Linearisation(equations, solved.x, solver.factorise(equations, solved.x))
        found = AtSolution(at, solved.sizes, None, solved.gain)
        return derivative_error(task, solver, probe, found, wanted).excess

    given = task, solver, mesh, solved
    unchecked = jnp.zeros_like(solved.error)
    found = mesh.in_parts(succeeded(status), excess, given, unchecked, task.problem.states)
    return first_failure(status, fail_unless(found <= 1, Status.ROUGH_DERIVATIVE))
