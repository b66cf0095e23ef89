"""Find a time at which f jumps, to the last bit, so that it can be a panel's edge.

With the state held fixed, zoom in on the largest difference between neighbouring samples of f.
Across a jump that difference keeps its size, and along a slope it shrinks with the cell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import evaluate
from .._panels import Panel, PanelScheme
from .._support.arrays import epsilon
from .indicator import LocalError
from .zoom import Bracket, zoom_in

_MOST_ZOOMS = 20  # each gains 4 bits, so these reach the last one even of a time near 0
_LASTING = 0.4  # the part of its height that a jump keeps in a zoom, whatever slope is beside it
# In roundings: the least distance from the anchor, which is an edge already, and the least width.
_PAST_ANCHOR = 32
_WORTH_SEARCHING = 64
# A change in f is no suspect if it explains less than this part of the allowed error.
_HARMLESS = 100


class Clues(NamedTuple):
    """A `panel` whose `local` error exceeds what is `allowed`, and a `state` near its solution."""

    panel: Panel
    state: Array
    local: LocalError
    allowed: Array

    def least_height(self) -> tuple[Array, Array]:
        """The worst component, and a change in its f that is too small to be the cause."""
        component = self.local.excess(self.allowed).argmax()
        heights = (self.allowed + self.local.noise) / self.local.response
        return component, heights[component] / _HARMLESS


def find_jump(scheme: PanelScheme, clues: Clues, wanted: Array) -> Array:
    """The time of a jump of f(t, state) that could explain a panel's error, or NaN if none."""
    panel = clues.panel
    state = clues.state
    component, least = clues.least_height()

    def narrow(times: Array, last_height: Array, _: Array) -> tuple[Bracket, Array]:
        heights = abs(jnp.diff(rates_at(scheme, times, state)[component]))
        heights = jnp.where(jnp.isnan(heights), 0, heights)
        cell = heights.argmax()
        lasts = heights[cell] > jnp.maximum(_LASTING * last_height, least)
        bracket = Bracket(times[cell], times[cell + 1], heights[cell], lasts)
        return bracket, lasts & ~bracket.is_one_rounding

    # A jump on the left edge itself was not seen by the panel before, so start just before it.
    eps = epsilon(state)
    rounding = eps * (abs(panel.anchor) + panel.offset)
    low, high = scheme.times(panel, jnp.arange(2, dtype=state.dtype))
    earliest = panel.anchor + _PAST_ANCHOR * eps * abs(panel.anchor)
    low = jnp.maximum(low - 2 * scheme.margin * rounding, earliest)
    wanted &= high - low > _WORTH_SEARCHING * rounding
    last = zoom_in(narrow, low, high, _MOST_ZOOMS, wanted)
    return jnp.where(last.is_found & last.is_one_rounding, _as_written(last), jnp.nan)


def rates_at(scheme: PanelScheme, times: Array, state: Array) -> Array:
    """f at many times, for one state."""
    states = jnp.broadcast_to(state[..., None], (*state.shape, len(times)))
    return evaluate(scheme.equation.field, times, states)


def _as_written(bracket: Bracket) -> Array:
    """`t > c` jumps after the lower end, and `t >= c` at the upper. People write a short c."""
    low, high, *_ = bracket
    # The barrier keeps XLA from turning the division into a product, which would round otherwise.
    digits = lax.optimization_barrier(jnp.asarray(1e6 if epsilon(low) < 1e-10 else 1e2, low.dtype))
    return jnp.where(jnp.round(high * digits) / digits == high, high, low)
