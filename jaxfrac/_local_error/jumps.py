"""Find a time at which f jumps, to the last bit, so that it can be a panel's edge."""

import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import evaluate
from .._panels import Panel, PanelScheme
from .._support.arrays import epsilon
from .._support.loops import repeat_while
from .indicator import LocalError

_SAMPLES = 16


def find_jump(
    scheme: PanelScheme,
    panel: Panel,
    state: Array,
    local: LocalError,
    allowed: Array,
    wanted: Array,
) -> Array:
    """The time of a jump of f(t, state) that could explain a panel's error, or NaN.

    Zoom in on the largest difference between samples. A jump keeps its size, a slope does not.
    """
    eps = epsilon(state)
    component, least = least_height(local, allowed)

    def zoom(bracket: tuple[Array, ...], _: None, going: Array) -> tuple[tuple, None, Array]:
        low, high, height, levels = bracket
        times = jnp.minimum(low + (high - low) * (jnp.arange(_SAMPLES + 1) / _SAMPLES), high)
        times = times.astype(low.dtype).at[-1].set(high)
        steps = abs(jnp.diff(rates_at(scheme, times, state)[component]))
        steps = jnp.where(jnp.isnan(steps), 0, steps)
        largest = steps.argmax()
        lasting = steps[largest] > jnp.maximum(0.4 * height, least)
        low = times[largest]
        high = times[largest + 1]
        bracket = low, high, jnp.where(lasting, steps[largest], jnp.nan), levels + 1
        return bracket, None, lasting & ~_adjacent(low, high) & (levels < 20)

    # A jump on the left edge itself was not seen by the panel before.
    low, high = scheme.times(panel, jnp.arange(2, dtype=state.dtype))
    rounding = eps * (abs(panel.anchor) + panel.offset)
    low = jnp.maximum(
        low - 2 * scheme.margin * rounding, panel.anchor + 32 * eps * abs(panel.anchor)
    )
    wanted &= high - low > 64 * rounding
    start = low, high, jnp.zeros_like(low), jnp.zeros_like(low)
    (low, high, height, _), _ = repeat_while(zoom, start, None, wanted)

    # `t > c` jumps at the lower of two neighbours, `t >= c` at the upper. People write a short c.
    digits = lax.optimization_barrier(jnp.asarray(1e6 if eps < 1e-10 else 1e2, low.dtype))
    jump = jnp.where(jnp.round(high * digits) / digits == high, high, low)
    return jnp.where(wanted & (height > 0) & _adjacent(low, high), jump, jnp.nan)


def least_height(local: LocalError, allowed: Array) -> tuple[Array, Array]:
    """A panel's worst component, and a change in its f that is too small to be the cause."""
    component = local.excess(allowed).argmax()
    return component, ((allowed + local.noise) / local.response)[component] / 100


def rates_at(scheme: PanelScheme, times: Array, state: Array) -> Array:
    states = jnp.broadcast_to(state[..., None], (*state.shape, len(times)))
    return evaluate(scheme.equation.field, times, states)


def _adjacent(low: Array, high: Array) -> Array:
    middle = low + (high - low) / 2
    return (middle == low) | (middle == high)
