"""What one pass on a moving mesh does: solve, perhaps check, and move the edges.

An *excess* is an error in units of what is allowed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import LATER
from .._shooting import Record
from .._support.arrays import epsilon, never_zero
from .._support.probes import Probe
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .derivative_check import AtSolution, derivative_error
from .estimate import Estimate, allowed_error
from .first_mesh import OnMesh, OwnMesh, moved, with_points_for
from .homotopy import Homotopy
from .indicator import errors_of_y, excess_of_modes
from .linear import Conditioning, Dense
from .newton import Limits, Outcome, newton
from .residual import MeshEquations
from .stiffness import Stiffness
from .task import Found, Task

MOST_STEPS = 16  # of Newton's method in one pass
# An easier problem is only a start for the next, so it needs no more than this rtol.
_ROUGH = 1e-4
# An iteration aims to leave this part of the tolerance.
LEFTOVER = 1 / 32
# A panel whose excess is below this has room to spare, however much.
_LEAST_EXCESS = 1e-6


class Solved(NamedTuple):
    """What one solve shows.

    Attributes:
        has_converged: to its tolerance, or as far as rounding allows.
        is_final: it has converged on the problem itself, and not on an easier one.
        is_roughly_resolved: well enough to start the next solve from.
        errors, modes: for each panel, the excess of y and that of the fast modes.
        rounding: the excess that rounding alone can cause.
    """

    outcome: Outcome
    conditioning: Conditioning
    has_converged: Array
    is_final: Array
    is_roughly_resolved: Array
    errors: Array
    modes: Array
    rounding: Array

    @property
    def is_trusted(self) -> Array:
        return self.modes.max() <= 1


class Checked(NamedTuple):
    """`excess` is that of the whole solution, and `local` that which each coarse panel causes."""

    found: Found
    excess: Array
    local: Array


def solve(task: Task, homotopy: Homotopy, start: OnMesh, record: Record, wanted: Array) -> Solved:
    """The problem at which the `homotopy` stands."""
    weakening = homotopy.weakening(start.x.y)
    equations = dataclasses.replace(MeshEquations.of(task.problem, start.mesh), weakening=weakening)
    tolerance = task.iteration_tolerance(LEFTOVER)
    tolerance = jnp.where(homotopy.has_arrived, tolerance, LEFTOVER * _ROUGH)
    limits = Limits(tolerance, min(task.max_steps, MOST_STEPS))
    outcome = newton(equations, Dense(), start.x, limits, record, wanted)
    solved = judge(task, Dense(), outcome, wanted)
    return solved._replace(is_final=solved.is_final & homotopy.has_arrived)


def judge(task: Task, solver: Dense, outcome: Outcome, wanted: Array) -> Solved:
    """What Newton's method has reached, and how well its mesh resolves that."""
    equations = outcome.at.equations
    x = outcome.at.x
    conditioning = solver.conditioning(outcome.at, outcome.sizes, outcome.gain, wanted)
    allowed = never_zero(allowed_error(equations, x, task.goal))
    errors = (errors_of_y(equations, x, conditioning.stiffness) / allowed[:, None]).max(axis=0)
    # Steps that are mere rounding cannot lower the merit.
    has_stepped = outcome.steps > 0
    is_noise = has_stepped & (outcome.merit <= (conditioning.rounding / outcome.sizes).max())
    has_converged = succeeded(outcome.status) | is_noise
    has_converged &= jnp.logical_not(task.has_strayed(equations, x))
    return Solved(
        outcome=outcome,
        conditioning=conditioning,
        has_converged=has_converged,
        is_final=has_converged,
        is_roughly_resolved=errors.max() <= jnp.maximum(_ROUGH / task.goal.rtol, 1),
        errors=errors,
        modes=excess_of_modes(equations, conditioning, outcome.sizes),
        rounding=(conditioning.rounding / allowed).max(),
    )


def check(task: Task, probe: Probe | None, solved: Solved, fine: Estimate) -> Checked:
    """The verdict of the finer mesh. With a `probe`, the derivative is checked too."""
    allowed = never_zero(fine.allowed)
    local = (fine.local / allowed[:, None]).max(axis=0)
    is_accurate = fine.verdict.is_accurate & solved.is_trusted & solved.is_final
    status = jnp.where(
        is_accurate, task.status_of_conditions(fine.conditions), _cause(task, solved)
    )
    if probe is not None:
        at = AtSolution(fine.at, fine.sizes, fine.stiffness, solved.conditioning.gain, fine.shares)
        of_derivative = derivative_error(task, Dense(), probe, at, succeeded(status))
        local = jnp.where(succeeded(status), jnp.maximum(local, of_derivative.local), local)
        is_resolved = of_derivative.excess <= 1
        status = first_failure(status, fail_unless(is_resolved, Status.ROUGH_DERIVATIVE))

    local = solved.outcome.at.equations.mesh.largest_within(fine.at.equations.mesh, local)
    found = Found(
        mesh=fine.at.equations.mesh,
        x=fine.at.x,
        sizes=fine.sizes,
        conditions=fine.conditions,
        error=jnp.where(solved.is_trusted, fine.error.max(), jnp.inf),
        status=status,
        record=task.empty_record(),
    )
    return Checked(found, (fine.error / allowed).max(), jnp.where(jnp.isfinite(local), local, 0))


def move(solved: Solved, of_check: Array) -> OnMesh:
    """The solution on a mesh whose panels share its excesses, and those `of_check`, equally."""
    equations = solved.outcome.at.equations
    x = solved.outcome.at.x
    mesh = equations.mesh
    stiffness = solved.conditioning.stiffness
    assert isinstance(mesh, OwnMesh)
    assert stiffness is not None
    excess = jnp.fmax(jnp.fmax(solved.errors, solved.modes), of_check)
    mesh = better_mesh(mesh, excess, stiffness, solved.rounding)
    return OnMesh(mesh, equations.transfer(x, mesh))


def better_mesh(mesh: OwnMesh, excess: Array, stiffness: Stiffness, rounding: Array) -> OwnMesh:
    """An `excess` that `rounding` could explain says nothing of a panel's width."""
    least = jnp.fmax(_LEAST_EXCESS, jnp.minimum(rounding, excess.max()))
    excess = jnp.clip(excess, least, epsilon(excess) ** -2)
    return with_points_for(stiffness, mesh, moved(mesh, excess))


def _cause(task: Task, solved: Solved) -> Array:
    """Of a failure that ends with this solve."""
    looks_ahead = any(LATER in integral.sides for integral in task.problem.equation.integrals)
    is_causal = task.problem.is_marched and not looks_ahead
    by_rounding = Status.ERROR_GROWTH if is_causal else Status.ILL_CONDITIONED
    # Rounding also shows in the other parts of the estimate, so a share of it can be the cause.
    is_rounding = ~(solved.rounding < jnp.maximum(solved.errors.max(), 1) / 8)
    is_rounding = solved.is_final & (is_rounding | (solved.is_trusted & (solved.rounding > 1)))
    inaccurate = jnp.where(is_rounding, code(by_rounding), code(Status.TOO_MANY_PANELS))
    unsolved = first_failure(solved.outcome.status, code(Status.STALLED))
    if task.max_steps >= MOST_STEPS:  # then more steps are not the remedy
        unsolved = jnp.where(unsolved == code(Status.MAX_SHOTS), code(Status.STALLED), unsolved)
    is_unresolved = solved.has_converged & ~solved.is_roughly_resolved
    return jnp.where(solved.is_final | is_unresolved, inaccurate, unsolved)
