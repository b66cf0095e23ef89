"""Newton's method on all unknowns at once, on one mesh.

With R the residual, a step d solves  R'(x) d = -R(x). The *trial* x + l d is accepted if it lowers
the linear solver's *merit*, which estimates the error of y from R. Otherwise the damping factor
l shrinks, and the same step is tried again. `damping.py` has the rules for that.

This is the one loop of every method on the whole span. In each *turn* its linear solver finds a
step, or tries one, or both, and says whether the trial has converged. That test is in
`linear/one_turn.py` for `Spectral`, and in `linear/marching.py` for `GlobalNewton`.
"""

from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._shooting import Record
from .._support.arrays import select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, first_failure, succeeded
from .damping import Tried
from .linear.stepper import Aim, Equations, Linearisation, Position, Step, Stepper, Turn, X

# After a step that leaves this part of the merit, the old factors serve for the next one too.
_FAST_CONTRACTION = 1 / 32


class Limits(NamedTuple):
    """Iterate until y is right to `tolerance` times its size, or for so many `steps`."""

    tolerance: Array
    steps: int


class Outcome(NamedTuple, Generic[Equations, X]):
    """How the iteration ended, which `status` says.

    Attributes:
        at: the last iterate that was accepted, with the last factors.
        sizes, merit, response: those of the last `Step`.
        gain: the most that a step moved y, as a part of `sizes`, for each unit of its merit; or 1.
        leftover: that of the last `Trial`.
    """

    at: Linearisation[Equations, X]
    sizes: Array
    merit: Array
    response: Array | None
    gain: Array
    leftover: Array
    steps: Array
    status: Array
    record: Record


class _Progress(NamedTuple):
    """The small numbers between two turns. `gain` and `curvature` are those of `Aim`.

    If it `keeps_factors`, the next turn finds its step with the factors of an earlier x.
    """

    turns: Array
    steps: Array
    damping: Array
    needs_step: Array
    keeps_factors: Array
    curvature: Array
    gain: Array
    leftover: Array
    status: Array
    record: Record


class _Current(NamedTuple, Generic[X]):
    """The large arrays."""

    x: X
    residual: X | None
    step: Step[X]
    factors: Any


def newton(
    equations: Equations,
    solver: Stepper[Equations, X],
    start: X,
    limits: Limits,
    record: Record,
    wanted: Array,
) -> Outcome[Equations, X]:
    """`record` gains the free values and the conditions' residual from which each step starts."""
    rule = solver.damping

    def take_turn(
        progress: _Progress, current: _Current[X], going: Array
    ) -> tuple[_Progress, _Current[X], Array]:
        needs_step = going & progress.needs_step
        at = Linearisation(equations, current.x, current.factors)
        at = _refactored(solver, at, needs_step & ~progress.keeps_factors)
        position = Position(at, current.residual, current.step, progress.damping, needs_step)
        aim = Aim(limits.tolerance, progress.gain, progress.curvature)
        turn = solver.turn(position, aim, going)
        trial = turn.trial

        tried = Tried(progress.damping, trial.merit, turn.step.merit, trial.curvature)
        is_sound = succeeded(turn.status)
        accepted = trial.has_converged | (is_sound & turn.was_tried & rule.accepts(tried))
        # If old factors have led astray, the step is found again before it is shortened.
        keeps_damping = ~turn.was_tried | (progress.keeps_factors & ~accepted)
        damping = jnp.where(keeps_damping, progress.damping, rule.following(tried, accepted))
        is_fast = (tried.damping == 1) & (trial.merit < _FAST_CONTRACTION * turn.step.merit)

        steps = progress.steps + needs_step
        is_exhausted = accepted & (steps >= limits.steps)
        is_lost = ~is_sound | (damping < rule.least) | (progress.turns + 1 >= rule.most_turns)
        logged = progress.record.add(current.x.free, turn.conditions)
        following = _Progress(
            turns=progress.turns + 1,
            steps=steps,
            damping=damping,
            needs_step=accepted | progress.keeps_factors,
            keeps_factors=is_fast & (at.factors is not None),
            curvature=trial.curvature,
            gain=jnp.where(accepted, trial.gain, progress.gain),
            leftover=trial.leftover,
            status=_status_if_ended(turn, is_exhausted),
            record=select(needs_step, logged, progress.record),
        )
        x = select(going & accepted, trial.x, current.x)
        residual = select(going & accepted, trial.residual, current.residual)
        has_ended = trial.has_converged | is_exhausted | is_lost
        return following, _Current(x, residual, turn.step, at.factors), ~has_ended

    beginning = solver.begin(equations, start)
    one = jnp.ones_like(limits.tolerance)
    progress = _Progress(
        turns=jnp.int32(0),
        steps=jnp.int32(0),
        damping=one,
        needs_step=jnp.bool(True),
        keeps_factors=jnp.bool(False),
        curvature=one,
        gain=one,
        leftover=one,
        status=jnp.where(wanted, code(Status.NON_FINITE), code(Status.INVALID_INPUT)),
        record=record,
    )
    no_factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(solver.factorise, equations, start))
    current = _Current(start, beginning.residual, beginning.step, no_factors)

    progress, current = repeat_while(take_turn, progress, current, wanted & beginning.is_finite)
    return Outcome(
        at=Linearisation(equations, current.x, current.factors),
        sizes=current.step.sizes,
        merit=current.step.merit,
        response=current.step.response,
        gain=progress.gain,
        leftover=progress.leftover,
        steps=progress.steps,
        status=progress.status,
        record=progress.record,
    )


def _refactored(
    solver: Stepper[Equations, X], at: Linearisation[Equations, X], needed: Array
) -> Linearisation[Equations, X]:
    if at.factors is None:  # this solver keeps none
        return at
    factors = recompute_if(needed, lambda: solver.factorise(at.equations, at.x), at.factors)
    return at._replace(factors=factors)


def _status_if_ended(turn: Turn[X], is_exhausted: Array) -> Array:
    failure = jnp.where(is_exhausted, code(Status.MAX_SHOTS), code(Status.STALLED))
    failure = first_failure(turn.status, failure)
    return jnp.where(turn.trial.has_converged, code(Status.SUCCESS), failure)
