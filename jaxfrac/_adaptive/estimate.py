"""The global error: how far a solution is from the one on its halved panels.

No order of convergence is assumed. The finer solution is the one that is kept, so the estimate
holds as long as halving removes a third of the error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._panels import (
    CHECK_GRADING,
    Panels,
    System,
    Unknowns,
    response_time,
    scan_panels,
    time_rounding,
)
from .._support.arrays import epsilon

_SAFETY = 2
# A singular panel's error falls as a low power of its width, so halving would not do.
_SINGULAR_PIECES = 3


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
    coarse: System, before: Unknowns, fine: System, after: Unknowns, count: Array
) -> Estimate:
    """Compare on the first `count` fine panels, and in the initial values."""
    scheme, rough, curve = fine.scheme, coarse.curve(before), fine.curve(after)
    size, nodes = curve.size, scheme.points.nodes(scheme.dtype)
    # Between these two nodes, a polynomial is about at its worst on a power of the offset.
    between = nodes[3 * len(nodes) // 8 - 1 :][:2].mean(keepdims=True)
    places = jnp.hstack([0, nodes, between])

    def compare(carry: tuple[Array, Array, Array], inputs: Any) -> Any:
        (error, room, at_anchor), (number, panel, start, states) = carry, inputs
        index, _ = coarse.mesh.locate(panel.anchor, panel.offset + panel.width / 2)
        parent, offsets = coarse.mesh.at(index), panel.offset + places * panel.width
        x = ((panel.offset - parent.offset) + places * panel.width) / parent.width
        y = jnp.c_[start, states[0], curve.within(number, between)]
        at_anchor = jnp.where(panel.is_at_anchor, start, at_anchor)
        difference = abs(y - rough.within(index, x))
        difference -= time_rounding(panel.anchor, offsets, y - at_anchor[:, None])
        if len(size) > 1:
            room = jnp.maximum(room, 4 * response_time(scheme, panel, states, size)[1])
        return (jnp.maximum(error, difference.max(axis=-1)), room, at_anchor), None

    zeros = jnp.zeros_like(size)
    inputs = jnp.arange(fine.mesh.capacity), fine.mesh.all, curve.starts, after.states
    (error, room, _), _ = scan_panels(compare, (zeros, zeros, zeros), inputs, count)

    # A derivative at t0 counts against its own size, or that of y over the span if that is larger.
    pairs = zip(*(fine.closure.initial_values(x.free) for x in (before, after)), strict=True)
    for k, (old, new) in enumerate(pairs):
        weight = jnp.minimum(
            scheme.equation.length**k, jnp.where(new == 0, jnp.inf, size / abs(new))
        )
        error = jnp.maximum(error, abs(new - old) * weight)
    # The two can agree to the last bit without being exact.
    return Estimate(jnp.maximum(_SAFETY * error, 4 * epsilon(size) * size), size, room)
