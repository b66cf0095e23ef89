"""Find a time at which the slope of f jumps, and tell such a kink from a jump of f itself."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._panels import Panel, PanelScheme
from .._support.arrays import epsilon
from .._support.loops import repeat_while
from .indicator import LocalError
from .jumps import least_height, rates_at

_SAMPLES = 16
_MOST_LEVELS = 20
# Each level is 8 times finer. A kink's second difference then falls at most 16-fold, a curve's 64.
_STEEPEST_FALL = 1 / 32
# In roundings from an anchor: three times beside it, and two much farther out.
_BESIDE = np.array([-8, -4, 4])
_FARTHER = np.array([-512, 512])


def find_kink(
    scheme: PanelScheme,
    panel: Panel,
    state: Array,
    local: LocalError,
    allowed: Array,
    wanted: Array,
) -> Array:
    """The time of a kink of f(t, state) inside a panel, or NaN.

    Zoom in on the largest second difference, until the kink's place no longer matters.
    """
    component, least = least_height(local, allowed)

    def zoom(bracket: tuple[Array, ...], _: None, going: Array) -> Any:
        low, high, bend, levels = bracket[:4]
        times = low + (high - low) * (jnp.arange(_SAMPLES + 1, dtype=low.dtype) / _SAMPLES)
        f = rates_at(scheme, times, state)[component]
        bends = jnp.nan_to_num(abs(jnp.diff(f, 2)), posinf=0)
        largest = bends.argmax()
        slope = abs(jnp.diff(f)).max() / (times[1] - times[0])
        rounding = 8 * epsilon(f) * (abs(f).max() + abs(high) * slope)
        lasting = bends[largest] > _STEEPEST_FALL * bend
        sharp = bends[largest] <= jnp.maximum(least, rounding)
        found = lasting & sharp & (levels >= 2)
        bracket = times[largest], times[largest + 2], bends[largest], levels + 1, found
        return bracket, None, lasting & ~sharp & (levels < _MOST_LEVELS)

    left, right = scheme.times(panel, jnp.arange(2, dtype=state.dtype))
    start = left, right, 0 * left, 0 * left, jnp.bool(False)
    (low, high, _, _, found), _ = repeat_while(zoom, start, None, wanted)
    # One on an edge is no news.
    inside = (low - left > high - low) & (right - high > high - low)
    return jnp.where(found & inside, (low + high) / 2, jnp.nan)


def is_continuous(scheme: PanelScheme, t: Array, state: Array) -> Array:
    """Whether f(t, state) changes much less within a few roundings of `t` than within many."""
    equation = scheme.equation
    distances = np.r_[_BESIDE, _FARTHER].astype(t.dtype)
    times = t + distances * epsilon(t) * jnp.maximum(abs(t), t - equation.t0)
    f = rates_at(scheme, jnp.clip(times, equation.t0, equation.t1), state)
    beside = jnp.ptp(f[:, : len(_BESIDE)], axis=1)
    return (beside <= jnp.ptp(f, axis=1) / 8 + 16 * epsilon(f) * abs(f).max(axis=1)).all()
