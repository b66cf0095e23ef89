"""The one shooting loop, for every rule and every kind of problem."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.arrays import all_finite, epsilon, norm, select
from .._support.loops import repeat_while
from .._support.packing import materialise
from .._support.status import Status, code, fail_unless, first_failure
from . import scalar, system
from .rules import Newton, Rule
from .shots import Proposal, Record, ShootingMap, Shot, Start


class Tolerance(NamedTuple):
    """A residual passes when it is below `absolute`, or below `relative` times its scale.

    When the search can get no further, `last_resort` takes the place of `relative`. No residual
    above `ceiling` passes.
    """

    absolute: Array | float
    relative: Array | float = 0.0
    last_resort: float = 0.0
    ceiling: Array | float = math.inf

    @classmethod
    def automatic(cls, eps: float) -> "Tolerance":
        return cls(0.0, eps**0.75, eps**0.5)

    def met(self, shot: Shot, smallest_scale: Array, last_resort: bool = False) -> Array:
        relative = jnp.maximum(self.last_resort, self.relative) if last_resort else self.relative
        eps = epsilon(shot.free)
        allowed = relative * (shot.residual_scale + eps**0.25 * shot.coupled_scale)
        # Where no solution exists, ever larger shots must not earn ever larger tolerances.
        allowed = jnp.minimum(allowed, jnp.maximum(eps**0.5, self.relative) * smallest_scale)
        allowed = jnp.minimum(allowed, self.ceiling)
        return shot.usable & (abs(shot.residual) <= jnp.maximum(allowed, self.absolute)).all()


class BestShot(NamedTuple):
    """The best shot, whose residual is NaN if it failed, and all the others.

    `jacobian` is the last exact one of the residual, if there are several free values.
    """

    best: Shot
    trajectory: Any
    status: Array
    record: Record
    jacobian: Array | None = None


class _State(NamedTuple):
    proposal: Proposal
    best: Shot
    record: Record
    memory: Any  # what `scalar` or `system` keeps between shots
    smallest_scale: Array
    tried_zero: Array
    start: Start  # as a constant, XLA would compile a kernel for each thing made from it


def find_root(
    shooting_map: ShootingMap,
    rule: Rule,
    start: Start,
    tolerance: Tolerance,
    max_shots: int,
    stop_after: Array | None = None,
) -> BestShot:
    """Find a root of `shooting_map`. A start at NaN takes no shot. The result has no derivative.

    `stop_after` is a traced limit below `max_shots`.
    """
    first = start.first
    newton = isinstance(rule, Newton)
    past_failures = not shooting_map.gives_up_at_failure

    def shoot(state: _State, trajectory: Any, going: Array) -> tuple[_State, Any, Array]:
        start = state.start
        free = jnp.where(going, state.proposal.free, jnp.nan)
        shot, new_trajectory = shooting_map.shoot_after(free, state.best, trajectory)
        if len(first) > 1:
            shot = shot._replace(received=(abs(state.memory.jacobian) * shot.free_scale).sum(1))
        shot = materialise(shot)
        record = state.record.add(shot.free, shot.residual, shot.usable)
        scale = jnp.where(shot.usable, (shot.residual_scale + abs(shot.residual)).max(), jnp.inf)
        smallest_scale = jnp.minimum(state.smallest_scale, scale)
        met = tolerance.met(shot, smallest_scale)
        better = going & (met | (record.shots == 1) | _is_nearer(shot, state.best))
        at_once = going & met & ~state.best.usable
        going &= shot.usable | past_failures
        going &= ~met & (record.shots < (max_shots if stop_after is None else stop_after))
        tried_zero = state.tried_zero | (shot.free == 0).all()
        better, going, smallest_scale = materialise((better, going, smallest_scale))
        best, trajectory = select(better, (shot, new_trajectory), (state.best, trajectory))

        memory: Any
        if len(first) > 1:
            # The verdict needs a Jacobian, even if the first shot meets the conditions.
            needed = going | at_once
            exact = functools.partial(shooting_map.jacobian_if, needed, best.free, trajectory)
            memory = system.update(state.memory, state.best, best, exact, broyden=not newton)
            proposal = system.propose(memory, record, best, start)
        else:
            exact = functools.partial(shooting_map.jacobian_if, going, shot.free, new_trajectory)
            slope = exact(shot.usable, jnp.zeros((1, 1), first.dtype))[0, 0] if newton else jnp.nan
            memory, best = materialise((scalar.update(state.memory, shot, state.best, slope), best))
            proposal = scalar.propose(memory, record, shot, best, start, past_failures)
        free = jnp.where(~tried_zero & _is_vanishing(proposal.free, start), 0, proposal.free)
        proposal = materialise(proposal._replace(free=free))
        state = _State(proposal, best, record, memory, smallest_scale, tried_zero, start)
        return state, trajectory, going & ~proposal.stalled

    blank = jnp.full_like(first, jnp.nan)
    nothing = Shot(blank, blank, code(Status.INVALID_INPUT), blank, blank)
    state = _State(
        Proposal(first, stalled=jnp.bool(False)),
        nothing._replace(received=blank) if len(first) > 1 else nothing,
        Record.empty(first, max_shots),
        (system.Model if len(first) > 1 else scalar.Memory).empty(first),
        smallest_scale=jnp.full((), jnp.inf, first.dtype),
        tried_zero=jnp.bool(False),
        start=start,
    )
    state, trajectory = repeat_while(shoot, state, shooting_map.nan_trajectory(), all_finite(first))
    return _conclude(state, trajectory, tolerance)


def _is_vanishing(free: Array, start: Start) -> Array:
    """Such guesses earn one shot at exactly 0.

    The solution y = 0 has no size, so no shot near it could meet a relative tolerance.
    """
    opening = jnp.maximum(abs(start.first), abs(start.second)).max()
    return abs(free).max() <= epsilon(free) ** 0.75 * opening


def _is_nearer(shot: Shot, best: Shot) -> Array:
    counted = jnp.bool(True)
    if len(shot.residual) > 1:
        # What is left of a large condition that both shots meet must not hide a small one.
        worse = jnp.maximum(abs(shot.residual), abs(best.residual))
        counted = ~(worse <= epsilon(worse) ** 0.75 * best.residual_scale)
        counted |= ~counted.any()

    def miss(shot: Shot) -> Array:
        return jnp.where(shot.usable, norm(jnp.where(counted, shot.residual, 0)), jnp.inf)

    return miss(shot) < miss(best)


def _conclude(state: _State, trajectory: Any, tolerance: Tolerance) -> BestShot:
    best = state.best
    record = state.record
    stalled = state.proposal.stalled
    met = tolerance.met(best, state.smallest_scale)
    met |= stalled & tolerance.met(best, state.smallest_scale, last_resort=True)
    unmet = jnp.where(stalled, code(Status.STALLED), code(Status.MAX_SHOTS))
    status = jnp.where(met | ~best.usable, best.status, unmet)
    best = best._replace(residual=jnp.where(best.usable, best.residual, jnp.nan))
    jacobian = None
    if len(best.free) > 1:
        jacobian = state.memory.last_exact
        is_isolated = ~system.is_singular(state.memory.jacobian)
        status = first_failure(status, fail_unless(is_isolated, Status.ILL_CONDITIONED))
    best, status = materialise((best, status))
    return BestShot(best, trajectory, status, record, jacobian)
