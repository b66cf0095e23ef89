"""Solve, check on halved panels, and tighten until the global error meets the goal.

The first solve of each pair is deliberately off by a few roundings, in f and in the times at which
it is sampled. A problem that amplifies rounding then shows it in the difference, where two solves
that round alike would hide it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._panels import Panels, PanelScheme, Points, Steering
from .._problem import Goal
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, succeeded
from .._volterra import Equation
from .attempt import Attempt, Solver, Task
from .estimate import estimate, halved

_FIRST_TIGHTNESS = 1 / 8  # of each panel's tolerance, over the goal
_LEAST_PANELS = 8


class Outcome(NamedTuple):
    """The last solution worth keeping, its points, its error, and its panels before halving."""

    attempt: Attempt
    points: Points
    error: Array
    panels: Array


class _Round(NamedTuple):
    number: Array
    checking: Array
    tightness: Array
    failed_checks: Array
    error: Array
    panels: Array
    status: Array


def points_for(equation: Equation, gauss: bool | Array) -> Points:
    """One panel of 16 points can follow a growth that would use up all digits of float32."""
    degree = 16 if epsilon(equation.alpha) < 1e-10 else 8
    return Points(degree, gauss) if isinstance(gauss, bool) else Points(degree, None, gauss)


def first_steering(scheme: PanelScheme, goal: Goal, most: int, capacity: int) -> Steering:
    length = scheme.equation.length
    return Steering(
        plan=Panels.empty(capacity, scheme.dtype),
        leniency=jnp.full_like(length, jnp.inf),
        rtol=_FIRST_TIGHTNESS * goal.rtol,
        atol=_FIRST_TIGHTNESS * goal.atol,
        breaks=goal.breaks,
        widest=length / min(_LEAST_PANELS, most),
        most=jnp.int32(most),
    )


def control(
    solver: Solver, scheme: PanelScheme, goal: Goal, most: int, blank: Attempt, wanted: Array
) -> Outcome:
    """Reach `goal` on `most` panels or fewer, before they are halved."""
    eps, length = epsilon(goal.rtol), scheme.equation.length
    usual = first_steering(scheme, goal, most, blank.mesh.capacity)

    def step(now: _Round, kept: Attempt, going: Array) -> tuple[_Round, Attempt, Array]:
        checking = now.checking
        plan = recompute_if(going & checking, lambda: halved(kept.mesh), usual.plan)
        fits = plan.count <= plan.capacity
        steering = usual._replace(
            plan=plan,
            rtol=now.tightness * goal.rtol,
            atol=now.tightness * goal.atol,
            # Narrower panels in each round find a pulse that only the check has hit so far.
            widest=usual.widest * jnp.exp2(-now.number),
            most=jnp.where(checking, plan.capacity, most),
        )
        skewed = scheme.scaled(jnp.where(checking, 1, 1 + 16 * eps).astype(scheme.dtype))
        skewed = dataclasses.replace(skewed, margin=scheme.margin * jnp.where(checking, 1, 4))
        new = solver.attempt(Task(skewed, kept, steering, checking, going & fits))
        status = jnp.where(fits, new.status, code(Status.TOO_MANY_PANELS))
        solved = succeeded(status)

        checked = going & checking & solved
        coarse, fine = solver.system(scheme, kept), solver.system(scheme, new)
        found = estimate(
            coarse, kept.solved, fine, new.solved, jnp.where(checked, new.mesh.count, 0)
        )
        leftover = jnp.maximum(kept.notes.leftover, new.notes.leftover)
        found = found._replace(error=found.error + leftover * found.size)
        excess = jnp.where(checked, found.excess(goal.rtol, goal.atol), 1e3)
        passed = checked & (excess <= 1)

        shrink = jnp.clip(0.1 / excess, 1e-6, 0.1 ** (now.number + 1))
        failed_checks = now.failed_checks + (checking & ~solved)
        at_rounding = now.tightness * goal.rtol <= 4 * eps
        hopeless = at_rounding | (failed_checks > 1) | (status == code(Status.TOO_MANY_PANELS))
        status = jnp.where(checked & ~passed, _why_inaccurate(scheme, kept), status)
        keep = going & (solved | (kept.mesh.count == 0))
        following = _Round(
            number=now.number + checking,
            checking=~checking,
            tightness=now.tightness * jnp.where(checking, shrink, 1),
            failed_checks=failed_checks,
            error=jnp.where(checked, found.error.max(), jnp.where(keep, jnp.inf, now.error)),
            panels=jnp.where(keep & ~checking, new.mesh.count, now.panels),
            status=status,
        )
        record = select(going, new.notes.record, kept.notes.record)
        kept = select(keep, new, kept)
        kept = kept._replace(notes=kept.notes._replace(record=record))
        return following, kept, jnp.where(checking, ~passed & ~hopeless, solved)

    zero = jnp.zeros_like(length)
    first = _Round(
        zero,
        jnp.bool(False),
        zero + _FIRST_TIGHTNESS,
        zero,
        zero + jnp.inf,
        jnp.int32(0),
        blank.status,
    )
    last, kept = repeat_while(step, first, blank, wanted)
    return Outcome(kept._replace(status=last.status), scheme.points, last.error, last.panels)


def _why_inaccurate(scheme: PanelScheme, attempt: Attempt) -> Array:
    at_limit = attempt.mesh.is_at_limit(scheme.equation.t0)
    otherwise = Status.ILL_CONDITIONED if len(attempt.solved.free) else Status.ERROR_GROWTH
    return jnp.where(at_limit, code(Status.SINGULARITY), code(otherwise))
