"""Solve a mild problem on the mesh that its batch shares: once, with no second try."""

import jax.numpy as jnp
from jax import Array

from .._support.arrays import select
from .._support.probes import Probe, when_differentiated
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .derivative_check import derivative_error
from .estimate import Estimate, estimate
from .linear import Krylov
from .meshes import SharedMesh
from .newton import Limits, newton
from .residual import MeshEquations, SpanProblem
from .task import Found, Task

# The coarse solve aims to leave this part of the tolerance. It is small, since a resonance that the
# steps have not shown may amplify it.
_COARSE_LEFTOVER = 1 / 1024


def on_shared_mesh(
    task: Task, solver: Krylov, differentiable: SpanProblem, panels: int, wanted: Array
) -> Found:
    """`differentiable` is the task's problem. If it moves, the status covers its derivative."""
    mesh = SharedMesh.of(panels, task.problem.equation.smooth, task.goal.rtol.dtype)
    equations = MeshEquations.of(task.problem, mesh)
    limits = Limits(task.iteration_tolerance(_COARSE_LEFTOVER), task.max_steps)
    coarse = newton(equations, solver, task.start(equations), limits, task.empty_record(), wanted)
    converged = succeeded(coarse.status)
    conditioning = solver.conditioning(coarse.at, coarse.sizes, coarse.gain, converged)
    fine = estimate(task, solver, coarse, conditioning, converged)

    has_stalled = coarse.status == code(Status.STALLED)
    status = jnp.where(has_stalled, code(Status.NOT_MILD), coarse.status)
    status = first_failure(status, fail_unless(fine.is_accurate, Status.UNRESOLVED))
    status = first_failure(status, task.status_of_conditions(fine.conditions))
    given = task, solver, fine, conditioning.gain, status
    status = when_differentiated(_with_derivative_checked, differentiable, *given)

    x = fine.at.x
    record = select(wanted, coarse.record.add(x.free, fine.conditions), coarse.record)
    return Found(mesh.finer(), x, fine.sizes, fine.conditions, fine.error.max(), status, record)


def _with_derivative_checked(
    _: SpanProblem,
    probe: Probe,
    task: Task,
    solver: Krylov,
    fine: Estimate,
    gain: Array,
    status: Array,
) -> Array:
    error = derivative_error(task, solver, probe, fine, gain, succeeded(status))
    return first_failure(status, fail_unless(error.excess <= 1, Status.ROUGH_DERIVATIVE))
