"""Events: the user's rules, and the record of those that have happened."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._panels import Panels

OfState = Callable[[Array, Array], Array]  # of the time and the flat y


class EventRules(eqx.Module):
    """One entry for each of the user's events. One without a reset ends the march."""

    conditions: tuple[OfState, ...]
    resets: tuple[OfState | None, ...]
    directions: tuple[Array, ...]
    most: tuple[int, ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        return len(self.most)

    @property
    def slots(self) -> int:
        return sum(self.most)

    @property
    def is_terminal(self) -> np.ndarray:
        return np.array([reset is None for reset in self.resets])

    def values(self, t: Array, y: Array) -> Array:
        return jnp.stack([condition(t, y) for condition in self.conditions])

    def fires_from(self, side: Array) -> Array:
        """Whether a condition that leaves this side of zero moves in its event's direction."""
        return (side != 0) & (jnp.stack(self.directions) * side <= 0)

    def effects(self, times: Array, y: Array, sizes: Array) -> Array:
        """Numbers of which a change of 1 changes the solution by about its size."""
        values = jax.vmap(self.values)(times, y)
        spread = jax.lax.stop_gradient(jnp.ptp(values, axis=0))
        found = values / jnp.where(spread > 0, spread, 1)
        for reset in self.resets:
            if reset is not None:
                found = jnp.append(found, jax.vmap(reset)(times, y) / sizes)
        return jnp.where(jnp.isfinite(found), found, 0).ravel()


class Events(NamedTuple):
    """A slot for each firing, in order. Those at one time have their whole jump in the first.

    Attributes:
        times: padded with NaN.
        indices: of the events in the user's list, padded with -1.
    """

    times: Array
    jumps: Array
    indices: Array

    @classmethod
    def none(cls, rules: EventRules | None, components: int, dtype: np.dtype) -> "Events | None":
        if rules is None:
            return None
        times = jnp.full(rules.slots, jnp.nan, dtype)
        indices = jnp.full(rules.slots, -1, jnp.int32)
        return cls(times, jnp.zeros((rules.slots, components), dtype), indices)

    def with_firings(self, t: Array, fired: Array, jump: Array) -> "Events":
        """`fired` says for each event whether it does at `t`."""
        used = (self.indices >= 0).sum()
        past_the_last = len(self.times)
        slots = jnp.where(fired, used + jnp.cumsum(fired) - 1, past_the_last)
        times = self.times.at[slots].set(t, mode="drop")
        first = jnp.where(fired.any(), (times == t).argmax(), past_the_last)
        return Events(
            times,
            self.jumps.at[first].add(jump, mode="drop"),
            self.indices.at[slots].set(jnp.arange(len(fired), dtype=jnp.int32), mode="drop"),
        )

    def slot_of(self, t: Array) -> Array:
        """That of the first firing at each of these times, or else one past the last."""
        times = jax.lax.stop_gradient(self.times)
        found = jnp.searchsorted(jnp.where(jnp.isnan(times), jnp.inf, times), t, method="sort")
        return jnp.where(times.at[found].get(mode="fill") == t, found, len(times))

    def slots_of_each(self, t: Array, count: int) -> Array:
        """The same for each of the `count` events, with axes (time, event)."""
        slots = self.slot_of(t)[:, None] + jnp.arange(count)
        is_then = self.times.at[slots].get(mode="fill") == t[:, None]
        is_own = is_then[..., None] & (self.indices[slots][..., None] == jnp.arange(count))
        return jnp.where(is_own, slots[..., None], len(self.times)).min(axis=1)

    def at_left_edges(self, mesh: Panels) -> Array:
        """The jumps, with axes (panel, component)."""
        slots = self.slot_of(jax.lax.stop_gradient(mesh.all.anchor))
        jumps = self.jumps.at[slots].get(mode="fill", fill_value=0)
        return jnp.where((mesh.live & mesh.all.is_at_anchor)[:, None], jumps, 0)


def time_of_ending(rules: EventRules, times: Array, indices: Array) -> Array:
    """That of the event which ended the march, or NaN."""
    ends = (indices >= 0) & jnp.asarray(rules.is_terminal)[indices]
    return jnp.where(ends.any(), times[ends.argmax()], jnp.nan)
