"""The one shooting loop, for every rule and every kind of problem.

It seeks the free initial values s at which the residual r(s) of the conditions vanishes. Each turn
shoots, keeps the best shot so far, and has `scalar` or `system` propose the next s from what they
remember, or `textbook` if the rule has no safeguards. It ends when a shot meets the `Tolerance`, or
no guess is worth another.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.arrays import Tree, all_finite, epsilon, norm, select
from .._support.loops import repeat_while
from .._support.packing import materialise
from .._support.status import Status, code, fail_unless, first_failure
from . import scalar, system, textbook
from .rules import Newton, Rule, ShotByShot
from .shots import Proposal, Record, ShootingMap, Shot, Start


class _SmallestScales(NamedTuple):
    """The least that |residual| + its scale has been, over all conditions and for each.

    The second is None for one condition.
    """

    of_all: Array
    of_each: Array | None

    @classmethod
    def first(cls, free: Array) -> "_SmallestScales":
        of_each = jnp.full_like(free, jnp.inf)
        return cls(of_each[0], of_each if len(free) > 1 else None)

    def after(self, shot: Shot) -> "_SmallestScales":
        scales = jnp.where(shot.usable, shot.residual_scale + abs(shot.residual), jnp.inf)
        of_each = None if self.of_each is None else jnp.minimum(self.of_each, scales)
        return _SmallestScales(jnp.minimum(self.of_all, scales.max()), of_each)

    def bound(self, shot: Shot) -> Array:
        """One condition's scale may outgrow its smallest, as far as the free values act on it."""
        if self.of_each is None or shot.received is None:
            return self.of_all
        return jnp.minimum(self.of_all, jnp.fmax(self.of_each, shot.received))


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

    def met(self, shot: Shot, smallest: _SmallestScales, last_resort: bool = False) -> Array:
        relative = jnp.maximum(self.last_resort, self.relative) if last_resort else self.relative
        eps = epsilon(shot.free)
        allowed = relative * (shot.residual_scale + eps**0.25 * shot.coupled_scale)
        # Where no solution exists, ever larger shots must not earn ever larger tolerances.
        allowed = jnp.minimum(allowed, jnp.maximum(eps**0.5, self.relative) * smallest.bound(shot))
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
    memory: Any  # a `scalar.Memory` or a `system.Model`
    smallest: _SmallestScales
    tried_zero: Array
    start: Start  # as a constant, XLA would compile a kernel for each thing made from it
    latest_status: Array | None  # only without safeguards, where a failed shot ends the search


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
    assert isinstance(rule, ShotByShot)
    first = start.first
    is_system = len(first) > 1
    blank = jnp.full_like(first, jnp.nan)
    no_shot = Shot(blank, blank, code(Status.INVALID_INPUT), blank, blank)
    state = _State(
        proposal=Proposal(first, stalled=jnp.bool(False), overruled=jnp.bool(False)),
        best=no_shot._replace(received=blank) if is_system else no_shot,
        record=Record.empty(first, max_shots),
        memory=(system.Model if is_system else scalar.Memory).empty(first),
        smallest=_SmallestScales.first(first),
        tried_zero=jnp.bool(False),
        start=start,
        latest_status=None if rule.safeguards else no_shot.status,
    )
    search = _Search(shooting_map, rule, tolerance, max_shots if stop_after is None else stop_after)
    no_trajectory = shooting_map.nan_trajectory()
    state, trajectory = repeat_while(search.turn, state, no_trajectory, all_finite(first))
    return _conclude(state, trajectory, tolerance)


@dataclasses.dataclass
class _Search:
    """`materialise` changes no value. It only keeps XLA from computing one in several kernels."""

    shooting_map: ShootingMap
    rule: ShotByShot
    tolerance: Tolerance
    most_shots: Array | int

    @property
    def goes_past_failures(self) -> bool:
        return bool(self.rule.safeguards) and not self.shooting_map.gives_up_at_failure

    def turn(
        self, state: _State, best_trajectory: Tree, going: Array
    ) -> tuple[_State, Tree, Array]:
        is_system = len(state.start.first) > 1
        free = jnp.where(going, state.proposal.free, jnp.nan)
        shot, trajectory = self.shooting_map.shoot_after(free, state.best, best_trajectory)
        if is_system:
            shot = shot._replace(received=(abs(state.memory.jacobian) * shot.free_scale).sum(1))
        shot = materialise(shot)
        record = state.record.add(shot.free, shot.residual, shot.usable, state.proposal.overruled)

        smallest = state.smallest.after(shot)
        is_met = self.tolerance.met(shot, smallest)
        is_best = going & (is_met | (record.shots == 1) | _is_nearer(shot, state.best))
        is_met_at_once = going & is_met & ~state.best.usable
        going &= shot.usable | self.goes_past_failures
        going &= ~is_met & (record.shots < self.most_shots)
        is_best, going, smallest = materialise((is_best, going, smallest))
        best, best_trajectory = select(is_best, (shot, trajectory), (state.best, best_trajectory))
        following = state._replace(
            best=best,
            record=record,
            smallest=smallest,
            tried_zero=state.tried_zero | (shot.free == 0).all(),
        )

        # The verdict on a system needs a Jacobian, even if the first shot meets the conditions.
        needs_model = going | is_met_at_once
        if not is_system:
            following = self._for_a_scalar(state.best, following, shot, trajectory, going)
        elif self.rule.safeguards:
            following = self._for_a_system(state.best, following, best_trajectory, needs_model)
        else:
            following = self._for_a_system_by_the_book(following, shot, trajectory, needs_model)
        proposal = following.proposal
        if self.rule.safeguards:
            proposal = _zero_if_vanishing(proposal, following)
        else:
            following = following._replace(latest_status=shot.status)
        proposal = materialise(proposal)
        return following._replace(proposal=proposal), best_trajectory, going & ~proposal.stalled

    def _for_a_scalar(
        self, old_best: Shot, state: _State, shot: Shot, trajectory: object, going: Array
    ) -> _State:
        """The next proposal, from the latest `shot`. Only Newton's rule pays for its slope."""
        slope = None
        if isinstance(self.rule, Newton):
            no_slope = jnp.zeros((1, 1), shot.free.dtype)
            exact = self.shooting_map.jacobian_if(
                going, shot.free, trajectory, shot.usable, no_slope
            )
            slope = exact[0, 0]
        memory, best = materialise((scalar.update(state.memory, shot, old_best, slope), state.best))
        if self.rule.safeguards:
            past_failures = self.goes_past_failures
            proposal = scalar.propose(memory, state.record, shot, best, state.start, past_failures)
        else:
            proposal = textbook.for_a_scalar(memory, state.record, best, state.start)
        return state._replace(proposal=proposal, best=best, memory=memory)

    def _for_a_system(
        self, old_best: Shot, state: _State, best_trajectory: object, going: Array
    ) -> _State:
        """The next proposal, from the best shot."""
        best = state.best
        exact_if = functools.partial(
            self.shooting_map.jacobian_if, going, best.free, best_trajectory
        )
        broyden = not isinstance(self.rule, Newton)
        model = system.update(state.memory, old_best, best, exact_if, broyden)
        proposal = system.propose(model, state.record, best, state.start)
        return state._replace(proposal=proposal, memory=model)

    def _for_a_system_by_the_book(
        self, state: _State, shot: Shot, trajectory: object, going: Array
    ) -> _State:
        """The next proposal, from the latest `shot`."""
        exact_if = functools.partial(self.shooting_map.jacobian_if, going, shot.free, trajectory)
        broyden = not isinstance(self.rule, Newton)
        model = textbook.updated_model(state.memory, state.record, exact_if, broyden)
        proposal = textbook.for_a_system(model, state.record, state.best)
        return state._replace(proposal=proposal, memory=model)


def _zero_if_vanishing(proposal: Proposal, state: _State) -> Proposal:
    """Guesses that tend to 0 earn one shot at exactly 0.

    The solution y = 0 has no size, so no shot near it could meet a relative tolerance.
    """
    size = abs(proposal.free).max()
    opening = jnp.maximum(abs(state.start.first), abs(state.start.second)).max()
    tries_zero = ~state.tried_zero & (size > 0) & (size <= epsilon(size) ** 0.75 * opening)
    free = jnp.where(tries_zero, 0, proposal.free)
    return Proposal(free, proposal.stalled, proposal.overruled | tries_zero)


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


def _conclude(state: _State, trajectory: object, tolerance: Tolerance) -> BestShot:
    best = state.best
    record = state.record
    stalled = state.proposal.stalled
    met = tolerance.met(best, state.smallest)
    met |= stalled & tolerance.met(best, state.smallest, last_resort=True)
    unmet = jnp.where(stalled, code(Status.STALLED), code(Status.MAX_SHOTS))
    if state.latest_status is not None:
        unmet = first_failure(state.latest_status, unmet)
    status = jnp.where(met | ~best.usable, best.status, unmet)
    best = best._replace(residual=jnp.where(best.usable, best.residual, jnp.nan))
    jacobian = None
    if len(best.free) > 1:
        jacobian = state.memory.last_exact
        is_isolated = ~system.is_singular(state.memory.jacobian)
        status = first_failure(status, fail_unless(is_isolated, Status.ILL_CONDITIONED))
    best, status = materialise((best, status))
    return BestShot(best, trajectory, status, record, jacobian)
