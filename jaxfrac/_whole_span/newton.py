"""Newton's method on all unknowns at once, on one mesh.

With R the residual, a step d solves  R'(x) d = -R(x). The trial x + l d is accepted if it lowers
the linear solver's *merit*, a norm of R that is about the error of y. Otherwise the damping factor
l shrinks, and the same step is tried again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._shooting import Record
from .._support.arrays import all_finite, epsilon, largest, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code
from .linear import Aim, Linearisation, LinearSolver, Step
from .residual import MeshEquations
from .term import Iterate

# A problem that needs more trials, or shorter steps, needs a better start. This bounds the steps
# too, whatever `Limits` allows.
_MOST_TRIALS = 32
_SHORTENING = 1 / 4
_LEAST_DAMPING = 1 / 100
# A linear solve that leaves this part of the merit has failed.
_FAILED = 1 / 2
# After a step that leaves this part of the merit, the old factors serve for the next one too.
_FAST_CONTRACTION = 1 / 32


class Limits(NamedTuple):
    """Iterate until y is right to `tolerance` times its size, or for so many `steps`."""

    tolerance: Array
    steps: int


class Outcome(NamedTuple):
    """How the iteration ended, which `status` says.

    Attributes:
        at: the last iterate that was accepted, with the last factors.
        sizes, merit: those of the last step.
        gain: the most that a step moved y, as a part of `sizes`, for each unit of its merit; or 1.
    """

    at: Linearisation
    sizes: Array
    merit: Array
    gain: Array
    steps: Array
    status: Array
    record: Record


class _Progress(NamedTuple):
    """`gain` and `curvature` are those of `Aim`. A `damping` of 1 calls for a new step."""

    trials: Array
    steps: Array
    damping: Array
    keeps_factors: Array
    curvature: Array
    gain: Array
    status: Array
    record: Record


class _Current(NamedTuple):
    x: Iterate
    residual: Iterate
    step: Step
    factors: Any


def newton(
    equations: MeshEquations,
    solver: LinearSolver,
    start: Iterate,
    limits: Limits,
    record: Record,
    wanted: Array,
) -> Outcome:
    """`record` gains the free values and the conditions' residual from which each step starts."""

    def try_step(
        progress: _Progress, current: _Current, going: Array
    ) -> tuple[_Progress, _Current, Array]:
        damping = progress.damping
        is_new = going & (damping == 1)
        at = Linearisation(equations, current.x, current.factors)
        at = _refactored(solver, at, is_new & ~progress.keeps_factors)
        aim = Aim(limits.tolerance, progress.gain, progress.curvature)
        step = select(is_new, solver.step(at, current.residual, aim, is_new), current.step)
        is_solved = step.left < _FAILED

        trial = _advanced(current.x, step.change, damping)
        residual = equations.residual(trial)
        merit = solver.merit(at, residual, step.sizes)
        gain = jnp.fmax(progress.gain, (largest(step.change.y) / step.sizes).max() / step.merit)
        is_small = merit <= aim._replace(gain=gain).merit(trial.y, step.sizes)
        converged = is_solved & (is_small | _has_met_rounding(step, damping, merit))
        accepted = converged | (is_solved & (merit < step.merit))

        # If old factors have led astray, the step is found again before it is shortened.
        shorter = jnp.where(progress.keeps_factors, damping, _SHORTENING * damping)
        steps = progress.steps + is_new
        is_exhausted = accepted & (steps >= limits.steps)
        is_lost = ~is_solved | (~accepted & (shorter < _LEAST_DAMPING))
        status = jnp.where(is_exhausted, code(Status.MAX_SHOTS), code(Status.STALLED))
        is_fast = (damping == 1) & (merit < _FAST_CONTRACTION * step.merit)
        logged = progress.record.add(current.x.free, current.residual.free)
        following = _Progress(
            trials=progress.trials + 1,
            steps=steps,
            damping=jnp.where(accepted, 1, shorter),
            keeps_factors=is_fast & (at.factors is not None),
            curvature=abs(merit - step.left * step.merit) / step.merit**2,
            gain=jnp.where(accepted, gain, progress.gain),
            status=jnp.where(converged, code(Status.SUCCESS), status),
            record=select(is_new, logged, progress.record),
        )
        x, residual = select(going & accepted, (trial, residual), (current.x, current.residual))
        has_ended = converged | is_exhausted | is_lost | (following.trials >= _MOST_TRIALS)
        return following, _Current(x, residual, step, at.factors), ~has_ended

    residual = equations.residual(start)
    is_finite = all_finite(residual.free, residual.density)
    one = jnp.ones_like(limits.tolerance)
    status = jnp.where(wanted, code(Status.NON_FINITE), code(Status.INVALID_INPUT))
    progress = _Progress(jnp.int32(0), jnp.int32(0), one, jnp.bool(False), one, one, status, record)
    no_step = Step(start, jnp.ones(len(start.y), one.dtype), one, one)
    no_factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(solver.factorise, equations, start))
    current = _Current(start, residual, no_step, no_factors)

    progress, current = repeat_while(try_step, progress, current, wanted & is_finite)
    return Outcome(
        at=Linearisation(equations, current.x, current.factors),
        sizes=current.step.sizes,
        merit=current.step.merit,
        gain=progress.gain,
        steps=progress.steps,
        status=progress.status,
        record=progress.record,
    )


def _refactored(solver: LinearSolver, at: Linearisation, needed: Array) -> Linearisation:
    if at.factors is None:  # this solver keeps none
        return at
    factors = recompute_if(needed, lambda: solver.factorise(at.equations, at.x), at.factors)
    return at._replace(factors=factors)


def _advanced(x: Iterate, step: Iterate, damping: Array) -> Iterate:
    """What is left of a y that the step cancels is rounding, and would never look settled."""
    trial = x.plus(step, damping)
    has_vanished = largest(trial.y).max() < epsilon(x.y) ** 0.8 * largest(x.y).max()
    return jax.tree.map(lambda part: jnp.where(has_vanished, 0, part), trial)


def _has_met_rounding(step: Step, damping: Array, merit: Array) -> Array:
    """A full step that was solved for has gained nothing, though the merit is tiny."""
    was_in_vain = (damping == 1) & (step.left < 1 / 8) & (merit > step.merit / 2)
    return was_in_vain & (merit < epsilon(merit) ** 0.45)
