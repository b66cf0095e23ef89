"""The jump of y at an edge where events fire, with its derivative.

The edge moves with the last event that fires there. If another fires too, a change of the inputs
moves that one further, by some lag. The lag is zero, but has a derivative. Its reset then reads y
that much later, and for that long F keeps its value from before the reset. The area between the
two values of F is an impulse (the saltation of hybrid systems).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._discretisation import Trajectory
from ..._panels import Curve, Panel, PanelScheme
from ..._support.derivatives import constant, differentiable_if
from ..._support.probes import nan_derivative_if
from .rules import EventRules, OfState


class Resets(NamedTuple):
    """`times` has that of each event. `impulse` is None unless there are several."""

    times: Array
    jump: Array
    impulse: Array | None


def last_fired(fired: Array) -> Array:
    return len(fired) - 1 - fired[::-1].argmax()


def resets_at(
    scheme: PanelScheme, panel: Panel, start: Array, own: Trajectory, fired: Array
) -> Resets:
    """At the right edge of a solved panel, at whose left edge y is `start`."""
    equation = scheme.equation
    rules = scheme.equation.event
    end = panel.anchor + (panel.offset + panel.width)
    state = own.states[..., -1]
    if rules.count == 1:
        return Resets(end[None], _jump(rules.resets[0], fired[0], end, state[0]), None)

    def rates(y: Array) -> Array:
        return constant(equation.field)(*constant((end, state.at[0].set(y))))

    follows = fired & (jnp.arange(rules.count) != last_fired(fired))
    slope = _slope_at_end(*constant((scheme, panel, start, own.states[0])))
    lags = _lags(differentiable_if(follows.any(), (rules, end, state[0])), slope, follows)
    if equation.kind is not None:  # the history of a variable order is not that of F
        lags = nan_derivative_if(follows.any(), lags, lags)

    y = state[0]
    impulse = jnp.zeros_like(slope)
    for k, reset in enumerate(rules.resets):
        before = rates(y)
        jump = _jump(reset, fired[k], end + lags[k], y + lags[k] * slope)
        change = jnp.where(fired[k] & follows.any(), rates(y + jump) - before, 0)
        impulse -= lags[k] * change
        # Only at order 1 does a jump of F show at once in y and in its slope.
        at_once = jnp.where(equation.alpha == 1, change, 0)
        slope += at_once
        y += jump - lags[k] * at_once
    shown = jnp.where(equation.alpha == 1, impulse, 0)
    return Resets(end + lags, y - state[0] - shown, impulse)


def _jump(reset: OfState | None, fires: Array, t: Array, y: Array) -> Array:
    if reset is None:
        return jnp.zeros_like(y)
    gated, t, y = differentiable_if(fires, (reset, t, y))
    return jnp.where(fires, gated(t, y) - y, 0)


def _lags(moved: tuple[EventRules, Array, Array], slope: Array, follows: Array) -> Array:
    """One Newton step from the edge to each condition's zero, less the value of that step."""
    rules, t, y = moved
    values = rules.values(t, y)
    _, trends = jax.jvp(constant(rules).values, constant((t, y)), (jnp.ones_like(t), slope))
    return jnp.where(follows, (constant(values) - values) / jnp.where(follows, trends, 1), 0)


def _slope_at_end(scheme: PanelScheme, panel: Panel, start: Array, y: Array) -> Array:
    curve = Curve.on_one_panel(panel, scheme.points, scheme.equation.leading_power, start, y)
    one = jnp.ones(1, y.dtype)
    _, rise = jax.jvp(lambda x: curve.within(jnp.int32(0), x), (one,), (one,))
    return jnp.nan_to_num(rise[:, 0] / panel.width, posinf=0, neginf=0)
