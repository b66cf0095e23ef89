"""The one shooting loop, for every rule and every kind of problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import any_member, epsilon, select
from .._status import Status, code
from . import scalar, system
from .rules import Newton, Rule
from .shots import Proposal, Record, ShootingMap, Shot, Start


class Tolerance(NamedTuple):
    """A residual passes when it is below `absolute`, or below `relative` times its scale.

    When the search can get no further, `last_resort` takes the place of `relative`.
    """

    absolute: Array | float
    relative: float = 0.0
    last_resort: float = 0.0

    @classmethod
    def automatic(cls, eps: float) -> "Tolerance":
        return cls(0.0, eps**0.75, eps**0.5)

    def met(self, shot: Shot, smallest_scale: Array, last_resort: bool = False) -> Array:
        relative, eps = self.last_resort if last_resort else self.relative, epsilon(shot.free)
        # A component that should vanish still carries the rounding of the others.
        allowed = relative * (shot.residual_scale + eps**0.25 * shot.residual_scale.max())
        # Where no solution exists, ever larger shots must not earn ever larger tolerances.
        allowed = jnp.minimum(allowed, eps**0.5 * smallest_scale)
        return shot.usable & (abs(shot.residual) <= jnp.maximum(allowed, self.absolute)).all()


class Found(NamedTuple):
    """The best shot and the history. A failed shot's residual is NaN."""

    best: Shot
    status: Array
    shots: Array
    guesses: Array
    residuals: Array


class _State(NamedTuple):
    free: Array
    best: Shot
    record: Record
    model: system.Model
    smallest_scale: Array
    stalled: Array
    going: Array


def search(
    target: ShootingMap, rule: Rule, start: Start, tolerance: Tolerance, max_shots: int
) -> Found:
    """Find a root of `target`. A start at NaN takes no shot. The result has no derivative."""

    def shoot(state: _State) -> _State:
        shot = target.shoot(jnp.where(state.going, state.free, jnp.nan))
        record = state.record.add(shot)
        scale = jnp.where(shot.usable, shot.residual_scale.max(), jnp.inf)
        smallest_scale = jnp.minimum(state.smallest_scale, scale)
        met = tolerance.met(shot, smallest_scale)
        better = met | (record.count == 1) | (_miss(shot) < _miss(state.best))
        best = select(state.going & better, shot, state.best)

        going = state.going & ~met & (record.count < max_shots)
        model, (free, stalled) = _advise(target, rule, start, state, record, shot, best, going)
        new = _State(free, state.best, record, model, smallest_scale, stalled, going & ~stalled)
        return select(state.going, new, state)._replace(best=best)

    first = start.first
    state = _State(
        first,
        _no_shot(target, first),
        Record.empty(first, max_shots),
        system.Model.empty(first),
        smallest_scale=jnp.full((), jnp.inf, first.dtype),
        stalled=jnp.bool(False),
        going=jnp.isfinite(first).all(),
    )
    return _conclude(lax.while_loop(lambda s: any_member(s.going), shoot, state), tolerance)


def _advise(
    target: ShootingMap,
    rule: Rule,
    start: Start,
    old: _State,
    record: Record,
    shot: Shot,
    best: Shot,
    going: Array,
) -> tuple[system.Model, Proposal]:
    newton = isinstance(rule, Newton)
    if len(shot.free) > 1:
        model = system.update(old.model, target, old.best, best, not newton, going)
        return model, system.propose(record, best, start, model)
    if not newton:
        return old.model, scalar.propose(record, best, start, None)
    jacobian = target.jacobian_if(going & shot.usable, shot, old.model.jacobian)
    model = old.model._replace(jacobian=jacobian)
    return model, scalar.propose(record, best, start, jacobian[0, 0])


def _miss(shot: Shot) -> Array:
    largest = abs(shot.residual).max()  # taken out so that the squares cannot overflow
    norm = largest * jnp.linalg.norm(shot.residual / jnp.where(largest, largest, 1))
    return jnp.where(shot.usable, norm, jnp.inf)


def _no_shot(target: ShootingMap, like: Array) -> Shot:
    blank = jnp.full_like(like, jnp.nan)
    return Shot(blank, blank, code(Status.INVALID_INPUT), blank, blank, target.blank_payload())


def _conclude(state: _State, tolerance: Tolerance) -> Found:
    best, record = state.best, state.record
    met = tolerance.met(best, state.smallest_scale)
    met |= state.stalled & tolerance.met(best, state.smallest_scale, last_resort=True)
    unmet = jnp.where(state.stalled, code(Status.STALLED), code(Status.MAX_SHOTS))
    status = jnp.where(met | ~best.usable, best.status, unmet)

    rows = jnp.minimum(jnp.arange(len(record.usable)), jnp.maximum(record.count - 1, 0))
    residuals = jnp.where(record.usable[:, None], record.residuals, jnp.nan)
    best = best._replace(residual=jnp.where(best.usable, best.residual, jnp.nan))
    return Found(best, status, record.count, record.guesses[rows], residuals[rows])
