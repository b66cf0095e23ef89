"""Find the first time in a solved panel at which an event's condition changes sign.

A window of samples moves along the panel. It zooms in on the first cell that has a sign change, or
in which a condition comes so near zero, for its curvature, that it could cross and return.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._discretisation import Equation
from ..._panels import Curve
from ..._support.arrays import epsilon, select
from ..._support.loops import recompute_if, repeat_while
from .watch import Signs, Watch

_SAMPLES = 64
_WIDEST_CELL = 1 / 128  # of a panel
# A parabola dips below its samples by at most an eighth of their second difference.
_DIP = 1 / 4
# After so many zooms in one panel, the condition is noise about zero, and dips are let be.
_MOST_ZOOMS = 512
# A condition that only touches zero can round to it for so many square roots of the rounding.
_TOUCH = 16


class Crossing(NamedTuple):
    """The window of samples, which ends on the crossing if one is `found`.

    Attributes:
        place, cell: where it starts in the panel, and how far apart its samples are.
        signs: of the conditions at that place.
        crosses, approach: as in a `Target`.
        is_by_state: y has crossed between two places whose times round alike.
        has_fallen: a condition has crossed that never rose from its rebound.
    """

    place: Array
    cell: Array
    zooms: Array
    signs: Signs
    found: Array
    crosses: Array
    approach: Array
    is_by_state: Array
    has_fallen: Array
    is_defined: Array


def conditions_at(
    equation: Equation, curve: Curve, places: Array, later: Array | float = 0
) -> Array:
    """With axes (place, event), at a time that is `later`, on the one panel of `curve`."""
    anchor, offset, width = curve.mesh.at(jnp.int32(0))
    times = jnp.minimum(anchor + (offset + places * width) + later, equation.t1)
    # The polynomial holds only a little beyond its panel.
    y = curve.within(jnp.int32(0), jnp.minimum(places + later / width, 1.01))
    return jax.vmap(equation.event.values, (0, 1))(times, y)


def first_crossing(
    equation: Equation, curve: Curve, watch: Watch, resolution: Array | None, wanted: Array
) -> Crossing:
    """On the one panel of `curve`. Samples are at most `resolution` of the span apart."""
    panel = curve.mesh.at(jnp.int32(0))
    eps = epsilon(curve.values)
    widest = jnp.full_like(panel.width, _WIDEST_CELL)
    if resolution is not None:
        widest = jnp.minimum(widest, resolution * equation.length / panel.width)

    def look(now: Crossing, _: None, going: Array) -> tuple[Crossing, None, Array]:
        x = jnp.minimum(now.place + now.cell * jnp.arange(_SAMPLES + 1, dtype=widest.dtype), 1)
        # Rounding must not hide a change of sign between one window, or panel, and the next.
        g = (conditions_at(equation, curve, x) - watch.baseline).at[0].set(now.signs.last)
        armed = lax.cummax((abs(g) > now.signs.band).astype(jnp.int32)) > 0

        def beyond_zeros() -> Array:
            """A zero takes the sign of what follows it, since touching is no crossing."""
            later = _TOUCH * eps**0.5 * equation.length
            ahead = conditions_at(equation, curve, x, later) - watch.baseline
            return jnp.where(armed & (g == 0) & ~jnp.isnan(ahead), ahead, g)

        signed = recompute_if(going & (armed & (g == 0)).any(), beyond_zeros, g)
        side = jnp.where(armed, jnp.sign(signed), now.signs.rebound)
        crosses = (side[1:] != side[:-1]) & equation.event.fires_from(side[:-1])

        # A cell that is finer than its place rounds would zoom in on nothing, for ever.
        is_finest = (now.cell <= eps * (now.place + eps)) | (now.zooms > 2 * _MOST_ZOOMS)
        in_time = now.cell * panel.width > eps * (abs(panel.anchor) + panel.offset)
        dips = _may_dip(g, now.signs.band) & (x[:-1] < 1)
        telling = crosses.any(axis=1) | dips & in_time & ~is_finest & (now.zooms < _MOST_ZOOMS)
        k = jnp.where(telling.any(), telling.argmax(), _SAMPLES)
        is_defined = ~(jnp.isnan(g).any(axis=1) & (jnp.arange(_SAMPLES + 1) <= k + 1)).any()
        found = telling.any() & is_finest

        times = panel.anchor + (panel.offset + x * panel.width)
        signs = Signs(
            last=signed[k],
            band=jnp.where(armed[k], 0, now.signs.band),
            rebound=jnp.where(armed[k], 0, now.signs.rebound),
            largest=jnp.fmax(now.signs.largest, jnp.nanmax(abs(g), axis=0)),
        )
        wider = jnp.minimum(now.cell * _SAMPLES, widest)
        moved = Crossing(
            place=jnp.where(found, x[k + 1], x[k]),
            cell=select(telling.any(), now.cell / _SAMPLES, wider),
            zooms=now.zooms + telling.any(),
            signs=signs,
            found=found & is_defined,
            crosses=crosses[k],
            approach=jnp.where(armed[k], side[k], 0),
            is_by_state=times[k] == times[k + 1],
            has_fallen=found & (crosses[k] & ~armed[k]).any(),
            is_defined=is_defined,
        )
        return moved, None, is_defined & ~found & (moved.place < 1)

    zero = jnp.zeros_like(widest)
    no = jnp.bool(False)
    target = watch.target
    first = Crossing(
        zero, widest, zero, watch.signs, no, target.crosses, target.approach, no, no, ~no
    )
    return repeat_while(look, first, None, wanted)[0]


def _may_dip(g: Array, band: Array) -> Array:
    """For each cell, whether some condition could cross and return inside it."""
    bends = jnp.pad(abs(jnp.diff(g, 2, axis=0)), [(1, 1), (0, 0)], "edge")
    bend = jnp.maximum(bends[1:], bends[:-1])
    nearest = jnp.minimum(abs(g[1:]), abs(g[:-1]))
    return ((nearest < _DIP * bend) & (bend > band)).any(axis=1)
