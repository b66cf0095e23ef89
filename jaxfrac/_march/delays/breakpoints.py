"""Where a delay brings back a singularity of y, so that a march can put an edge there.

If y holds (t - b)^p, then F does once t - delay passes b, and y gains the power p + alpha there.
That *image* of b has images of its own, until the power is too high to matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._discretisation import Equation
from ..._local_error import Bracket, zoom_in
from ..._panels import blur

_KEPT = 256  # the oldest are forgotten, and their images left to the error control
_MOST_ZOOMS = 16  # each gains 4 bits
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

    def with_anchor(
        self, t: Array, power: Array, order: Array, rtol: Array, wanted: Array
    ) -> "Breakpoints":
        """With one at which y has this lowest `power`, if its first image can matter."""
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

        def images_passed(t: Array) -> Array:
            """For each delay."""
            return (t >= self.times + equation.delays.lags(t)[:, None]).sum(axis=1)

        def narrow(times: Array, strength: Array, _: Array) -> tuple[Bracket, Array]:
            counts = jax.vmap(images_passed)(times)
            has_changed = (counts[1:] != counts[0]).any(axis=1)
            cell = has_changed.argmax()
            bracket = Bracket(times[cell], times[cell + 1], strength, has_changed.any())
            return bracket, bracket.is_found & ~bracket.is_one_rounding

        low = left + blur(left, equation.t0)
        high = right - blur(right, equation.t0)
        last = zoom_in(narrow, low, high, _MOST_ZOOMS, wanted & (high > low))
        return jnp.where(last.is_found, last.high, jnp.inf)
