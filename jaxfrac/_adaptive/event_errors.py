"""Compare two solutions whose events lie at slightly different times.

Beside an event y is steep, so the difference at one time would only measure how far the event has
moved. That shift is judged by itself. y is then compared at equal distances from like anchors, and
counts as right if the other solution takes its value within the drift of their times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._march import Events
from .._panels import Curve, blur
from .._support.arrays import epsilon

_SPIKE = 2**14  # roundings of the time, within which a march may set an anchor before an event


class EventErrors(NamedTuple):
    """Of the finer solution's `events`.

    Attributes:
        shift: how far like anchors of the two solutions can be apart.
        of_times: the largest error of a time, as a part of the mean gap up to it.
    """

    events: Events
    shift: Array
    of_times: Array

    @classmethod
    def of(cls, coarse: Events | None, fine: Events | None, t0: Array) -> "EventErrors | None":
        if coarse is None or fine is None:
            return None
        old = coarse.times
        new = fine.times
        moved = jnp.nan_to_num(abs(new - old))
        number = jnp.arange(1, len(new) + 1, dtype=new.dtype)
        # Each event adds a rounding of its own to all later ones.
        beyond_rounding = jnp.maximum(moved - 4 * epsilon(new) * abs(new) * number**0.5, 0)
        errors = jnp.where(beyond_rounding > 0, beyond_rounding * number / (new - t0), 0)
        errors = jnp.where(jnp.isnan(old) == jnp.isnan(new), errors, jnp.inf)
        shift = 4 * moved.max() + jnp.nan_to_num(blur(new, t0)).max()
        return cls(fine, shift, errors.max())

    def difference(self, coarse: Curve, y: Array, anchor: Array, offsets: Array) -> Array:
        """How far `y`, at these `offsets` from an anchor of the fine mesh, is from `coarse`."""
        mesh = coarse.mesh
        shift = self.shift
        times = self.events.times
        to_next = jnp.where(times > anchor, times - anchor, jnp.inf).min()
        nearest = mesh.all.anchor[mesh.locate(anchor, shift)[0]]
        anchor = jnp.where(abs(nearest - anchor) <= shift, nearest, anchor)

        def coarse_at(offset: Array) -> tuple[Array, Array]:
            """Also whether it is just past a jump there that the fine one has yet to reach."""
            index, x = mesh.locate(anchor, offset)
            own_anchor = mesh.all.anchor[index]
            is_past = (own_anchor > anchor) & ((anchor - own_anchor) + offset <= 2 * shift)
            return coarse.within(index, jnp.clip(x, 0, 1)[None])[:, 0], is_past

        # The times agree at the anchor, and may be the whole shift apart by the next event. An
        # anchor inside a spike is this solve's alone, so there they have already drifted.
        is_in_spike = to_next < _SPIKE * epsilon(y) * (anchor - mesh.all.anchor[0])
        drift = shift * jnp.where(is_in_spike, 1, jnp.minimum(offsets / to_next, 1))
        earliest_and_latest = jnp.stack([offsets - drift, offsets + drift])
        ends, is_past = jax.vmap(jax.vmap(coarse_at, out_axes=(1, 0)))(earliest_and_latest)
        outside = jnp.maximum(ends.min(axis=0) - y, y - ends.max(axis=0))

        # Events that are nearer than the shift may be one in the other solve.
        is_exempt = is_past.any(axis=0) | (offsets <= offsets[0]) | (to_next - offsets <= shift)
        is_exempt |= offsets < epsilon(y) * abs(anchor)  # no time lies there
        return jnp.where(is_exempt, 0, jnp.maximum(outside, 0))
