"""The global error: how far a solution is from the one on its halved panels.

No order of convergence is assumed. The finer solution is the one that is kept, so the estimate
holds as long as halving removes a third of the error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linearised import PanelSystem
from .._local_error import CHECK_GRADING, response_time
from .._march import Events
from .._panels import Curve, Panel, Panels, Unknowns, blur, scan_panels, time_rounding
from .._support.arrays import epsilon
from .conditioning import ROUNDINGS, undetermined, undetermined_after_decay
from .solver import SearchState

_SAFETY = 2
# A singular panel's error falls as a low power of its width, so halving would not do.
_SINGULAR_PIECES = 3
_SPIKE = 2**14  # roundings of the time, within which a march may set an anchor before an event


def capacity_for(panels: int) -> int:
    """Room for so many panels once they are halved, unless very many of them are singular."""
    return 2 * panels + 4


def halved(mesh: Panels) -> Panels:
    singular = mesh.all.is_at_anchor
    grading = jnp.where(singular, CHECK_GRADING, 1).astype(mesh.all.width.dtype)
    return mesh.cut(jnp.where(singular, _SINGULAR_PIECES, 2).astype(jnp.int32), grading)


class Estimate(NamedTuple):
    """For each component: the error, max |y|, and the rounding that others pass on to it."""

    error: Array
    size: Array
    room: Array

    def excess(self, rtol: Array, atol: Array) -> Array:
        ratio = self.error / (atol + rtol * self.size + self.room)
        return jnp.where(self.error == 0, 0, jnp.where(jnp.isnan(ratio), jnp.inf, ratio)).max()


def estimate(
    coarse: PanelSystem,
    before: Unknowns,
    fine: PanelSystem,
    after: Unknowns,
    search: SearchState,
    count: Array,
) -> Estimate:
    """Compare on the first `count` fine panels, and in the initial values.

    `search` is the one that found the fine solution.
    """
    scheme = fine.scheme
    rough = coarse.curve(before)
    curve = fine.curve(after)
    size = curve.size
    nodes = scheme.points.nodes(scheme.dtype)
    # Between these two nodes, a polynomial is about at its worst on a power of the offset.
    between = nodes[3 * len(nodes) // 8 - 1 :][:2].mean(keepdims=True)
    places = jnp.hstack([0, nodes, between])
    shift, of_times = _event_errors(coarse, fine)

    def compare(carry: tuple[Array, Array, Array], inputs: Any) -> Any:
        error, room, at_anchor = carry
        number, panel, start, states = inputs
        offsets = panel.offset + places * panel.width
        y = jnp.c_[start, states[0], curve.within(number, between)]
        at_anchor = jnp.where(panel.is_at_anchor, start, at_anchor)
        if shift is None or fine.events is None:
            difference = abs(y - _on_parent(rough, panel, places))
        else:
            difference = _from_same_anchor(rough, y, panel.anchor, offsets, fine.events, shift)
        difference -= time_rounding(panel.anchor, offsets, y - at_anchor[:, None])
        if len(size) > 1:
            room = jnp.maximum(room, 4 * response_time(scheme, panel, states, size)[1])
        return (jnp.maximum(error, difference.max(axis=-1)), room, at_anchor), None

    zeros = jnp.zeros_like(size)
    inputs = jnp.arange(fine.mesh.capacity), fine.mesh.all, curve.starts, after.states
    (error, room, _), _ = scan_panels(compare, (zeros, zeros, zeros), inputs, count)

    error = jnp.maximum(error, of_times * size) if shift is not None else error

    # A derivative at t0 counts against its own size, or that of y over the span if that is larger.
    frees = before.free, after.free, after.free + _hidden(fine, after, search, room)
    for k, (old, new, other) in enumerate(
        zip(*map(fine.closure.initial_values, frees), strict=True)
    ):
        weight = jnp.minimum(
            scheme.equation.length**k, jnp.where(new == 0, jnp.inf, size / abs(new))
        )
        error = jnp.maximum(error, (abs(new - old) + abs(new - other)) * weight)
    safety: Any = _SAFETY
    if (order := scheme.starting_order) is not None:  # the cut may leave most of that panel's error
        safety *= jnp.maximum(1, 1 / (CHECK_GRADING ** ((1 - _SINGULAR_PIECES) * order) - 1))
    # The two can agree to the last bit without being exact.
    return Estimate(jnp.maximum(safety * error, 4 * epsilon(size) * size), size, room)


def _hidden(system: PanelSystem, solved: Unknowns, search: SearchState, room: Array) -> Array:
    """The error of the free values that two solves can share.

    Their difference is only one sample of what rounding does, which is now and then nearly zero.
    """
    if not len(solved.free):
        return solved.free
    size = system.curve(solved).size
    length = system.scheme.equation.length
    # What is not amplified has its place in the other terms.
    plain = system.closure.free_scale(ROUNDINGS * epsilon(size) * size + room, length)
    moved = jnp.maximum(
        undetermined(system, solved, search), undetermined_after_decay(system, solved, search)
    )
    return jnp.maximum(moved - plain, 0)


def _on_parent(rough: Curve, panel: Panel, places: Array) -> Array:
    index, _ = rough.mesh.locate(panel.anchor, panel.offset + panel.width / 2)
    parent = rough.mesh.at(index)
    return rough.within(
        index, ((panel.offset - parent.offset) + places * panel.width) / parent.width
    )


def _event_errors(coarse: PanelSystem, fine: PanelSystem) -> tuple[Array | None, Any]:
    """How far like anchors can be apart, and the error of the times as a part of their mean gap."""
    if coarse.events is None or fine.events is None:
        return None, 0
    old = coarse.events.times
    new = fine.events.times
    equation = fine.scheme.equation
    moved = jnp.nan_to_num(abs(new - old))
    number = jnp.arange(1, len(new) + 1, dtype=new.dtype)
    beyond = jnp.maximum(moved - 4 * epsilon(new) * abs(new) * number**0.5, 0)
    errors = jnp.where(beyond > 0, beyond * number / (new - equation.t0), 0)
    errors = jnp.where(jnp.isnan(old) == jnp.isnan(new), errors, jnp.inf)
    return 4 * moved.max() + jnp.nan_to_num(blur(new, equation.t0)).max(), errors.max()


def _from_same_anchor(
    rough: Curve, y: Array, anchor: Array, offsets: Array, events: Events, shift: Array
) -> Array:
    """|y - rough|, where time is counted from anchors that may be `shift` apart.

    The next event may be as far off, so toward it the times of the two may drift that far apart.
    """
    mesh = rough.mesh
    to_next = jnp.where(events.times > anchor, events.times - anchor, jnp.inf).min()
    nearest = mesh.all.anchor[mesh.locate(anchor, shift)[0]]
    anchor = jnp.where(abs(nearest - anchor) <= shift, nearest, anchor)

    def at(offset: Array) -> tuple[Array, Array]:
        index, x = mesh.locate(anchor, offset)
        own = mesh.all.anchor[index]
        # The other solve may be just past a jump that this one has yet to reach.
        is_past = (own > anchor) & ((anchor - own) + offset <= 2 * shift)
        return rough.within(index, jnp.clip(x, 0, 1)[None])[:, 0], is_past

    # An anchor inside a spike is this solve's alone, so the times have already drifted there.
    is_in_spike = to_next < _SPIKE * epsilon(y) * (anchor - mesh.all.anchor[0])
    drift = shift * jnp.where(is_in_spike, 1, jnp.minimum(offsets / to_next, 1))
    ends, is_past = jax.vmap(jax.vmap(at, out_axes=(1, 0)))(
        jnp.stack([offsets - drift, offsets + drift])
    )
    outside = jnp.maximum(ends.min(axis=0) - y, y - ends.max(axis=0))
    # Events that are nearer than `shift` may be one in the other solve.
    exempt = is_past.any(axis=0) | (offsets <= offsets[0]) | (to_next - offsets <= shift)
    exempt |= offsets < epsilon(y) * abs(anchor)  # no time lies there
    return jnp.where(exempt, 0, jnp.maximum(outside, 0))
