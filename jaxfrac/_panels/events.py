"""Events: the user's rule, those that have happened, and what a march keeps to judge the next."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.arrays import epsilon
from .._support.status import Status, code, fail_unless
from .mesh import Panels

# Events pile up if a gap is below this many square roots of the rounding, times the longest gap. A
# ball that bounced any lower would do so within the rounding of its height.
_PILED_UP = 16
# At an event the condition is nearly zero, as a part of its size, unless it jumps there.
_NEARLY_ZERO = 1e-2
_ROUNDINGS = 4


class EventRule(eqx.Module):
    """Both functions take the time and the flat y. Without `reset`, an event ends the march."""

    condition: Callable[[Array, Array], Array]
    reset: Callable[[Array, Array], Array] | None
    direction: Array
    most: int = eqx.field(static=True)

    def effects(self, times: Array, y: Array, sizes: Array) -> Array:
        """Numbers of which a change of 1 changes the solution by about its size."""
        values = jax.vmap(self.condition)(times, y)
        spread = jax.lax.stop_gradient(jnp.ptp(values))
        found = values / jnp.where(spread > 0, spread, 1)
        if self.reset is not None:
            found = jnp.append(found, jax.vmap(self.reset)(times, y) / sizes)
        return jnp.where(jnp.isfinite(found), found, 0)


class Events(NamedTuple):
    """The times, padded with NaN, and the jump of y at each."""

    times: Array
    jumps: Array

    @classmethod
    def none(cls, rule: EventRule | None, components: int, dtype: np.dtype) -> "Events | None":
        if rule is None:
            return None
        return cls(jnp.full(rule.most, jnp.nan, dtype), jnp.zeros((rule.most, components), dtype))

    def slot_of(self, t: Array) -> Array:
        """That of the event at each of these times, or else one past the last."""
        times = jax.lax.stop_gradient(self.times)
        found = jnp.searchsorted(jnp.where(jnp.isnan(times), jnp.inf, times), t, method="sort")
        return jnp.where(times.at[found].get(mode="fill") == t, found, len(times))

    def at_left_edges(self, mesh: Panels) -> Array:
        """The jumps, with axes (panel, component)."""
        slots = self.slot_of(jax.lax.stop_gradient(mesh.all.anchor))
        jumps = self.jumps.at[slots].get(mode="fill", fill_value=0)
        return jnp.where((mesh.live & mesh.all.is_at_anchor)[:, None], jumps, 0)


class Watch(NamedTuple):
    """A reset may leave y where the condition is zero, give or take the error of the event's time.

    That remainder is then the `baseline` from which the condition is measured, and it has no sign
    until it has left the `band` of its rounding. So the same crossing is never found twice.

    Attributes:
        last: the condition where the last panel ended.
        largest: its size since the last event.
        aim: the time of an event up to which the march is solving again, or NaN.
        total: the sum of the jumps.
    """

    baseline: Array
    band: Array
    last: Array
    largest: Array
    aim: Array
    number: Array
    latest_time: Array
    longest_gap: Array
    total: Array

    @classmethod
    def first(cls, rule: EventRule, t0: Array, y0: Array) -> "Watch":
        value, zero = rule.condition(t0, y0), jnp.zeros_like(t0)
        band, nan = _rounding(rule, t0, y0), zero + jnp.nan
        return cls(zero, band, value, abs(value), nan, jnp.int32(0), t0, zero, jnp.zeros_like(y0))

    def after_event(self, rule: EventRule, t: Array, y: Array) -> tuple["Watch", Array, Array]:
        """Also returns the jump of y, and the status with which the march can go on."""
        new = y if rule.reset is None else rule.reset(t, y)
        before, after = rule.condition(t, y), rule.condition(t, new)
        band = _rounding(rule, t, new)
        stays = (abs(after) <= 4 * abs(before) + band) & (
            abs(before) <= _NEARLY_ZERO * self.largest
        )
        baseline, gap = jnp.where(stays, after, 0), t - self.latest_time
        following = Watch(
            baseline,
            band,
            after - baseline,
            abs(after),
            jnp.full_like(t, jnp.nan),
            self.number + 1,
            t,
            jnp.where(self.number > 0, jnp.maximum(gap, self.longest_gap), 0),
            self.total + (new - y),
        )
        apart = (self.number == 0) | (gap > _PILED_UP * epsilon(t) ** 0.5 * self.longest_gap)
        status = fail_unless(self.number < rule.most, Status.TOO_MANY_EVENTS)
        status = jnp.where(apart, status, code(Status.EVENTS_PILE_UP))
        return (
            following,
            new - y,
            jnp.where(jnp.isfinite(new).all(), status, code(Status.NON_FINITE)),
        )


def _rounding(rule: EventRule, t: Array, y: Array) -> Array:
    """Of the condition, from that of the time and of y."""
    value, factor = rule.condition(t, y), 1 + _ROUNDINGS * epsilon(t)
    changes = abs(rule.condition(t * factor, y) - value) + abs(
        rule.condition(t, y * factor) - value
    )
    return jnp.where(jnp.isfinite(changes), changes, 0)
