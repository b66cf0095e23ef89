"""Find a time at which the slope of f jumps, and tell such a kink from a jump of f itself.

With the state held fixed, zoom in on the largest second difference of f. At a kink it falls as the
cell does, and on a curve as its square. The search ends once the kink's place no longer matters.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._panels import PanelScheme
from .._support.arrays import epsilon
from .jumps import Clues, rates_at
from .zoom import Bracket, zoom_in

_MOST_ZOOMS = 20
_LEAST_ZOOMS = 2  # before a fall can be told from chance
# Each zoom is 8 times finer. A kink's second difference then falls at most 16-fold, a curve's 64.
_STEEPEST_FALL = 1 / 32
# In roundings from an anchor: three times beside it, and two much farther out.
_BESIDE = np.array([-8, -4, 4])
_FARTHER = np.array([-512, 512])


def find_kink(scheme: PanelScheme, clues: Clues, wanted: Array) -> Array:
    """The time of a kink of f(t, state) inside a panel, or NaN if there is none."""
    state = clues.state
    component, least = clues.least_height()

    def narrow(times: Array, last_bend: Array, zooms: Array) -> tuple[Bracket, Array]:
        f = rates_at(scheme, times, state)[component]
        bends = jnp.nan_to_num(abs(jnp.diff(f, 2)), posinf=0)
        cell = bends.argmax()
        slope = abs(jnp.diff(f)).max() / (times[1] - times[0])
        rounding = 8 * epsilon(f) * (abs(f).max() + abs(times[-1]) * slope)
        lasts = bends[cell] > _STEEPEST_FALL * last_bend
        is_placed = bends[cell] <= jnp.maximum(least, rounding)
        is_found = lasts & is_placed & (zooms >= _LEAST_ZOOMS)
        return Bracket(times[cell], times[cell + 2], bends[cell], is_found), lasts & ~is_placed

    left, right = scheme.times(clues.panel, jnp.arange(2, dtype=state.dtype))
    low, high, _, is_found = zoom_in(narrow, left, right, _MOST_ZOOMS, wanted)
    # One on an edge is no news.
    is_inside = (low - left > high - low) & (right - high > high - low)
    return jnp.where(is_found & is_inside, (low + high) / 2, jnp.nan)


def is_continuous(scheme: PanelScheme, t: Array, state: Array) -> Array:
    """Whether f(t, state) changes much less within a few roundings of `t` than within many."""
    equation = scheme.equation
    distances = np.r_[_BESIDE, _FARTHER].astype(t.dtype)
    times = t + distances * epsilon(t) * jnp.maximum(abs(t), t - equation.t0)
    f = rates_at(scheme, jnp.clip(times, equation.t0, equation.t1), state)
    beside = jnp.ptp(f[:, : len(_BESIDE)], axis=1)
    return (beside <= jnp.ptp(f, axis=1) / 8 + 16 * epsilon(f) * abs(f).max(axis=1)).all()
