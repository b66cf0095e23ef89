"""Newton's method over the whole span, on the fixed panels of `Collocation`."""

import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary
from .._panels import Panels, PanelScheme, Points, Steering
from .._support.arrays import epsilon
from .._support.status import Status, fail_unless, first_failure
from .._volterra import Equation, PanelMesh, is_resolved
from .attempt import Attempt, Task, no_attempt
from .closures import Bounded
from .global_newton import ByGlobalNewton
from .guess import Guess


def solve_on_fixed_panels(
    equation: Equation,
    boundary: Boundary,
    mesh: PanelMesh,
    guess: Guess,
    tol: Array,
    max_shots: int,
    wanted: Array,
) -> tuple[Attempt, Points]:
    """The points are Gauss-Radau ones, so the discrete solution is the one that shooting finds."""
    points, zero = Points(mesh.degree, gauss=False), jnp.zeros_like(tol)
    scheme = PanelScheme.of(equation, points)
    plan = Panels.between(equation.t0, jnp.asarray(mesh.edges, tol.dtype) * equation.length)
    rtol = zero + epsilon(tol) ** 0.75
    steering = Steering(
        plan, zero + jnp.inf, rtol, zero, zero[None][:0], equation.length, plan.count
    )
    blank = no_attempt(scheme, guess.free, plan.capacity, max_shots)
    solver = ByGlobalNewton(Bounded(boundary), guess, tol, max_shots, refines=False)
    attempt = solver.attempt(Task(scheme, blank, steering, jnp.bool(True), wanted))
    resolved = fail_unless(is_resolved(attempt.solved.states[:, 0]), Status.STEP_FAILED)
    status = first_failure(fail_unless(wanted, Status.INVALID_INPUT), attempt.status)
    return attempt._replace(status=first_failure(status, resolved)), points
