"""Where a delay brings back a singularity of y, so that a march can put an edge there.

If y holds (t - b)^p, then F does once t - delay passes b, and y gains the power p + alpha there.
That *image* of b has images of its own, until the power is too high to matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._discretisation import Equation
from ..._panels import blur
from ..._support.loops import repeat_while

_KEPT = 256  # the oldest are forgotten, and their images left to the error control
_SAMPLES = 16
_MOST_LEVELS = 16
_DIGITS_FOR_A_POWER = 2.5  # that a panel gains on a singularity inside it


class Breakpoints(NamedTuple):
    """The anchors whose images matter, with the lowest power of y at each. A jump has 0."""

    times: Array
    powers: Array
    added: Array

    @classmethod
    def first(cls, equation: Equation, order: Array) -> "Breakpoints":
        times = jnp.full(_KEPT, jnp.inf, order.dtype).at[0].set(equation.t0)
        return cls(times, jnp.full_like(times, order), jnp.int32(1))

    def with_anchor(self, t: Array, power: Array, order: Array, rtol: Array, wanted: Array) -> Any:
        matters = wanted & (power + order < 1 - jnp.log10(rtol) / _DIGITS_FOR_A_POWER)
        slot = matters & (jnp.arange(_KEPT) == self.added % _KEPT)
        return Breakpoints(
            jnp.where(slot, t, self.times),
            jnp.where(slot, power, self.powers),
            self.added + matters,
        )

    def source_power(self, equation: Equation, t: Array) -> Array:
        """The lowest of those anchors of which `t` is an image, or else infinity."""
        distances = abs(self.times + equation.delays.lags(t)[:, None] - t)
        is_source = (distances <= 2 * blur(t, equation.t0)) & (self.times < t)
        return jnp.where(is_source, self.powers, jnp.inf).min()

    def next_image(self, equation: Equation, left: Array, right: Array, wanted: Array) -> Array:
        """The first between these times, and not within a blur of either. Or else infinity."""

        def passed(t: Array) -> Array:
            return (t >= self.times + equation.delays.lags(t)[:, None]).sum(axis=1)

        def zoom(bracket: tuple[Array, ...], _: None, going: Array) -> Any:
            low, high, levels, found = bracket
            times = low + (high - low) * (jnp.arange(_SAMPLES + 1, dtype=low.dtype) / _SAMPLES)
            counts = jax.vmap(passed)(times := times.at[-1].set(high))
            changed = (counts[1:] != counts[0]).any(axis=1)
            low = times[changed.argmax()]
            high = times[changed.argmax() + 1]
            found = changed.any()
            going_on = found & (jnp.nextafter(low, high) < high) & (levels < _MOST_LEVELS)
            return (low, high, levels + 1, found), None, going_on

        low = left + blur(left, equation.t0)
        high = right - blur(right, equation.t0)
        start = low, high, 0 * low, jnp.bool(False)
        (_, image, _, found), _ = repeat_while(zoom, start, None, wanted & (high > low))
        return jnp.where(found, image, jnp.inf)
