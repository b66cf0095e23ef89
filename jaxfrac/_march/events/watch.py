"""What a march keeps to judge the next event, and how a firing changes that.

A reset may leave y where a condition is zero, give or take the error of the event's time. That
remainder is then the *baseline* from which the condition is measured, and it has no sign until it
has left the *band* of its rounding. So the same crossing is never found twice.

A reset that turns the condition back, as a bounce does, is a *rebound*. If the condition then
leaves its band on the far side, the bounce was too low for floating point: the events pile up.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._discretisation import Equation
from ..._support.arrays import epsilon
from ..._support.status import Status, fail_unless, first_failure
from .rules import EventRules

# An event also piles up if its gap is below this many square roots of the rounding, times its
# longest gap.
_PILED_UP = 16
# At an event the condition is nearly zero, as a part of its size, unless it jumps there.
_NEARLY_ZERO = 1e-2
_ROUNDINGS = 4
_GLANCE = 1 / 256  # of the span. Over that time a condition's trend is well clear of rounding.


class Signs(NamedTuple):
    """Where each condition stands.

    Attributes:
        last: its value less the baseline, where the last panel ended.
        rebound: the side to which a rebound has turned it, while it is in its band. Otherwise 0.
        largest: its size since it last fired.
    """

    last: Array
    band: Array
    rebound: Array
    largest: Array


class Target(NamedTuple):
    """A crossing up to which the march is solving again.

    Attributes:
        time: NaN if there is none.
        offset, width: of the panel that ends on it, more finely than its time can say.
        crosses: for each event, whether this is its crossing.
        approach: the side of zero on which each condition was just before, or 0 in its band.
    """

    time: Array
    offset: Array
    width: Array
    crosses: Array
    approach: Array

    @classmethod
    def none(cls, values: Array) -> "Target":
        nan = jnp.full((), jnp.nan, values.dtype)
        return cls(nan, nan, nan, jnp.zeros(len(values), bool), jnp.zeros_like(values))


class Watch(NamedTuple):
    """`total` is the sum of the jumps. All else but the target has one entry for each event."""

    baseline: Array
    signs: Signs
    target: Target
    firings: Array
    latest_time: Array
    longest_gap: Array
    total: Array

    @classmethod
    def first(cls, rules: EventRules, t0: Array, y0: Array) -> "Watch":
        values = rules.values(t0, y0)
        zeros = jnp.zeros_like(values)
        signs = Signs(values, _rounding(rules, t0, y0), zeros, abs(values))
        firings = jnp.zeros(rules.count, jnp.int32)
        return cls(
            zeros, signs, Target.none(values), firings, t0 + zeros, zeros, jnp.zeros_like(y0)
        )


class Firing(NamedTuple):
    """`fired` says which events did, and `status` whether the march can go on."""

    watch: Watch
    fired: Array
    jump: Array
    status: Array


def fire(equation: Equation, watch: Watch, due: Array, t: Array, state: Array) -> Firing:
    """Fire the events that are `due` in the order of their list, up to any that ends the march."""
    rules = equation.event
    y = state[0]
    ending = (due & rules.is_terminal).astype(jnp.int32)
    fired = due & (jnp.cumsum(ending) == ending)
    for k, reset in enumerate(rules.resets):
        if reset is not None:
            y = jnp.where(fired[k], reset(t, y), y)
    jump = y - state[0]

    gap = t - watch.latest_time
    is_repeat = fired & (watch.firings > 0)
    piles_up = is_repeat & (gap <= _PILED_UP * epsilon(t) ** 0.5 * watch.longest_gap)
    too_many = fired & (watch.firings >= np.array(rules.most))
    status = fail_unless(jnp.isfinite(y).all(), Status.NON_FINITE)
    status = first_failure(status, fail_unless(~piles_up.any(), Status.EVENTS_PILE_UP))
    status = first_failure(status, fail_unless(~too_many.any(), Status.TOO_MANY_EVENTS))

    baseline, signs = _signs_after(equation, watch, fired, t, (state, state.at[0].set(y)))
    following = Watch(
        baseline,
        signs,
        Target.none(baseline),
        firings=watch.firings + fired,
        latest_time=jnp.where(fired, t, watch.latest_time),
        longest_gap=jnp.where(is_repeat, jnp.maximum(gap, watch.longest_gap), watch.longest_gap),
        total=watch.total + jump,
    )
    return Firing(following, fired, jump, status)


def _signs_after(
    equation: Equation, watch: Watch, fired: Array, t: Array, states: tuple[Array, Array]
) -> tuple[Array, Signs]:
    """The baselines and the signs, given the `states` before and after all resets."""
    rules = equation.event
    old = watch.signs
    approach = watch.target.approach
    before, after = (rules.values(t, state[0]) for state in states)
    rounding = _rounding(rules, t, states[1][0])

    stays = (abs(after) <= 4 * abs(before) + rounding) & (abs(before) <= _NEARLY_ZERO * old.largest)
    baseline = jnp.where(fired, jnp.where(stays, after, 0), watch.baseline)
    trend_before, trend_after = (_trend(equation, t, state) for state in states)
    rebounds = fired & stays & (trend_before * approach < 0) & (trend_after * approach >= 0)

    # A condition that a reset has moved starts afresh, so a jump across zero is no event.
    is_fresh = fired | (after != before)
    band = jnp.where(is_fresh, rounding, old.band)
    rebound = jnp.where(is_fresh, jnp.where(rebounds, approach, 0), old.rebound)
    largest = jnp.where(fired, abs(after), jnp.fmax(old.largest, abs(after)))
    return baseline, Signs(after - baseline, band, rebound, largest)


def _trend(equation: Equation, t: Array, state: Array) -> Array:
    """It has the sign of each condition's slope. Above order 1 no reset changes that of y."""
    glance = _GLANCE * equation.length
    rates = equation.field(t, state) * glance**equation.alpha
    change = jnp.where(equation.alpha <= 1, rates, 0)
    rules = equation.event
    y = state[0]
    return rules.values(t + glance, y + change) - rules.values(t - glance, y - change)


def _rounding(rules: EventRules, t: Array, y: Array) -> Array:
    """Of each condition, from that of the time and of y."""
    values = rules.values(t, y)
    factor = 1 + _ROUNDINGS * epsilon(t)
    changes = abs(rules.values(t * factor, y) - values) + abs(rules.values(t, y * factor) - values)
    return jnp.where(jnp.isfinite(changes), changes, 0)
