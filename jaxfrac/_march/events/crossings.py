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
from ..._support.arrays import epsilon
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

    def look(window: Crossing, _: None, going: Array) -> tuple[Crossing, None, Array]:
        steps = jnp.arange(_SAMPLES + 1, dtype=widest.dtype)
        places = jnp.minimum(window.place + window.cell * steps, 1)
        samples = _Samples.of(equation, curve, watch.baseline, window.signs, places, going)
        side = samples.side
        crosses = (side[1:] != side[:-1]) & equation.event.fires_from(side[:-1])

        # A cell that is finer than its place rounds would zoom in on nothing, for ever.
        is_finest = (window.cell <= eps * (window.place + eps)) | (window.zooms > 2 * _MOST_ZOOMS)
        spans_times = window.cell * panel.width > eps * (abs(panel.anchor) + panel.offset)
        dips = _may_dip(samples.values, window.signs.band) & (places[:-1] < 1)
        dips = dips & spans_times & ~is_finest & (window.zooms < _MOST_ZOOMS)
        is_suspect = crosses.any(axis=1) | dips
        zooms_in = is_suspect.any()
        # The first suspect cell, or else the window's end, from which it moves on.
        cell = jnp.where(zooms_in, is_suspect.argmax(), _SAMPLES)
        is_passed = jnp.arange(_SAMPLES + 1) <= cell + 1
        is_defined = ~(jnp.isnan(samples.values).any(axis=1) & is_passed).any()
        found = zooms_in & is_finest

        times = panel.anchor + (panel.offset + places * panel.width)
        is_armed = samples.is_armed[cell]
        wider = jnp.minimum(window.cell * _SAMPLES, widest)
        following = Crossing(
            place=jnp.where(found, places[cell + 1], places[cell]),
            cell=jnp.where(zooms_in, window.cell / _SAMPLES, wider),
            zooms=window.zooms + zooms_in,
            signs=samples.signs_at(cell, window.signs),
            found=found & is_defined,
            crosses=crosses[cell],
            approach=jnp.where(is_armed, side[cell], 0),
            is_by_state=times[cell] == times[cell + 1],
            has_fallen=found & (crosses[cell] & ~is_armed).any(),
            is_defined=is_defined,
        )
        return following, None, is_defined & ~found & (following.place < 1)

    first = Crossing(
        place=jnp.zeros_like(widest),
        cell=widest,
        zooms=jnp.zeros_like(widest),
        signs=watch.signs,
        found=jnp.bool(False),
        crosses=watch.target.crosses,
        approach=watch.target.approach,
        is_by_state=jnp.bool(False),
        has_fallen=jnp.bool(False),
        is_defined=jnp.bool(True),
    )
    return repeat_while(look, first, None, wanted)[0]


class _Samples(NamedTuple):
    """The conditions less their baselines, with axes (place, event).

    Attributes:
        is_armed: whether the condition has left the band of its rounding by then.
        signed: the values, where a zero takes what follows it, since touching is no crossing.
        side: of zero, on which the condition counts as being.
    """

    values: Array
    is_armed: Array
    signed: Array
    side: Array

    @classmethod
    def of(
        cls,
        equation: Equation,
        curve: Curve,
        baseline: Array,
        signs: Signs,
        places: Array,
        wanted: Array,
    ) -> "_Samples":
        # Rounding must not hide a change of sign between one window, or panel, and the next.
        values = (conditions_at(equation, curve, places) - baseline).at[0].set(signs.last)
        is_armed = lax.cummax((abs(values) > signs.band).astype(jnp.int32)) > 0
        is_zero = is_armed & (values == 0)

        def beyond_zeros() -> Array:
            later = _TOUCH * epsilon(values) ** 0.5 * equation.length
            ahead = conditions_at(equation, curve, places, later) - baseline
            return jnp.where(is_zero & ~jnp.isnan(ahead), ahead, values)

        signed = recompute_if(wanted & is_zero.any(), beyond_zeros, values)
        return cls(values, is_armed, signed, jnp.where(is_armed, jnp.sign(signed), signs.rebound))

    def signs_at(self, index: Array, earlier: Signs) -> Signs:
        return Signs(
            last=self.signed[index],
            band=jnp.where(self.is_armed[index], 0, earlier.band),
            rebound=jnp.where(self.is_armed[index], 0, earlier.rebound),
            largest=jnp.fmax(earlier.largest, jnp.nanmax(abs(self.values), axis=0)),
        )


def _may_dip(g: Array, band: Array) -> Array:
    """For each cell, whether some condition could cross and return inside it."""
    bends = jnp.pad(abs(jnp.diff(g, 2, axis=0)), [(1, 1), (0, 0)], "edge")
    bend = jnp.maximum(bends[1:], bends[:-1])
    nearest = jnp.minimum(abs(g[1:]), abs(g[:-1]))
    return ((nearest < _DIP * bend) & (bend > band)).any(axis=1)
