"""Find the first time in a solved panel at which an event's condition changes sign.

A window of samples moves along the panel. It zooms in on the first cell that has a sign change, or
in which the condition comes so near zero, for its curvature, that it could cross and return.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.arrays import epsilon, select
from .._support.loops import repeat_while
from .curve import Curve
from .events import Watch
from .mesh import Panel, Panels
from .scheme import PanelScheme

_SAMPLES = 64
_WIDEST_CELL = 1 / 128  # of a panel
# A parabola dips below its samples by at most an eighth of their second difference.
_DIP = 1 / 4
# After so many zooms in one panel, the condition is noise about zero, and dips are let be.
_MOST_ZOOMS = 512


class Crossing(NamedTuple):
    """`place` is in the panel, and `watch` holds at its end if nothing was `found`."""

    found: Array
    place: Array
    is_defined: Array
    watch: Watch


class _Window(NamedTuple):
    left: Array
    cell: Array
    band: Array
    last: Array
    largest: Array
    zooms: Array
    found: Array
    is_defined: Array


def first_crossing(
    scheme: PanelScheme,
    panel: Panel,
    start: Array,
    y: Array,
    watch: Watch,
    resolution: Array | None,
    wanted: Array,
) -> Crossing:
    """`start` is y at the left edge. Samples are at most `resolution` of the span apart."""
    equation, rule, eps = scheme.equation, scheme.equation.event, epsilon(y)
    mesh = Panels(Panel(*(x[None] for x in panel)), jnp.int32(1))
    curve = Curve(mesh, scheme.points, equation.leading_power, y[None], start[None])
    widest = jnp.full_like(panel.width, _WIDEST_CELL)
    if resolution is not None:
        widest = jnp.minimum(widest, resolution * equation.length / panel.width)

    def look(now: _Window, _: None, going: Array) -> Any:
        x = jnp.minimum(now.left + now.cell * jnp.arange(_SAMPLES + 1, dtype=y.dtype), 1)
        times = panel.anchor + (panel.offset + x * panel.width)
        g = jax.vmap(rule.condition, (0, 1))(times, curve.within(jnp.int32(0), x)) - watch.baseline
        # Rounding must not hide a change of sign between one window, or panel, and the next.
        g = g.at[0].set(now.last)
        armed = lax.cummax((abs(g) > now.band).astype(jnp.int32)) > 0
        side = jnp.where(armed, jnp.sign(g), 0)
        crosses = (side[:-1] != 0) & (side[1:] != side[:-1]) & (rule.direction * side[:-1] <= 0)

        bends = jnp.pad(abs(jnp.diff(g, 2)), 1, "edge")
        bend, nearest = jnp.maximum(bends[1:], bends[:-1]), jnp.minimum(abs(g[1:]), abs(g[:-1]))
        # A cell that is finer than its place rounds would zoom in on nothing, for ever.
        rounding = eps * ((abs(panel.anchor) + panel.offset) / panel.width + now.left + eps)
        is_finest = (now.cell <= rounding) | (now.zooms > 2 * _MOST_ZOOMS)
        dips = (nearest < _DIP * bend) & (bend > now.band) & (x[:-1] < 1)
        telling = crosses | dips & ~is_finest & (now.zooms < _MOST_ZOOMS)

        k = jnp.where(telling.any(), telling.argmax(), _SAMPLES)
        is_defined = ~(jnp.isnan(g) & (jnp.arange(_SAMPLES + 1) <= k + 1)).any()
        found = telling.any() & is_finest
        moved = _Window(
            left=jnp.where(found, x[k + 1], x[k]),
            cell=select(
                telling.any(), now.cell / _SAMPLES, jnp.minimum(now.cell * _SAMPLES, widest)
            ),
            band=jnp.where(armed[k], 0, now.band),
            last=g[k],
            largest=jnp.fmax(now.largest, jnp.nanmax(abs(g))),
            zooms=now.zooms + telling.any(),
            found=found & is_defined,
            is_defined=is_defined,
        )
        return moved, None, is_defined & ~found & (moved.left < 1)

    zero, no = jnp.zeros_like(widest), jnp.bool(False)
    first = _Window(zero, widest, watch.band, watch.last, watch.largest, zero, no, ~no)
    end, _ = repeat_while(look, first, None, wanted)
    onward = watch._replace(band=end.band, last=end.last, largest=end.largest)
    return Crossing(end.found, end.left, end.is_defined, onward)
