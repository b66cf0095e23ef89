"""The global error: how far a solution is from the one on its halved panels.

For each component the estimate is twice the largest of

1. the difference of the two, at each fine node and edge and at one place between the nodes;
2. the difference of their initial values, with what a small residual can hide of those;
3. the error of the events' times, as a part of their mean gap, times max|y|.

No order of convergence is assumed. The finer solution is the one that is kept, so the estimate
holds as long as halving removes a third of the error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._linearised import PanelSystem
from .._local_error import CHECK_GRADING, response_time
from .._panels import Curve, Panel, Panels, PanelScheme, Unknowns, scan_panels, time_rounding
from .._problem import Goal
from .._support.arrays import epsilon
from .._whole_span import Verdict, with_initial_values
from .conditioning import ROUNDINGS, undetermined
from .event_errors import EventErrors
from .solver import SearchState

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


class GlobalError(NamedTuple):
    """For each component: the error, max |y|, and the rounding that the others pass on to it."""

    error: Array
    size: Array
    received: Array

    def verdict(self, goal: Goal) -> Verdict:
        return Verdict(self.error, goal.allowed(self.size) + self.received)


class Compared(NamedTuple):
    """One of the two solutions."""

    system: PanelSystem
    solved: Unknowns

    @property
    def curve(self) -> Curve:
        return self.system.curve(self.solved)


class _SoFar(NamedTuple):
    error: Array
    received: Array
    at_anchor: Array  # y at the last one


def estimate(coarse: Compared, fine: Compared, search: SearchState, count: Array) -> GlobalError:
    """Compare on the first `count` fine panels, and in the initial values.

    `search` is the one that found the fine solution.
    """
    scheme = fine.system.scheme
    events = EventErrors.of(coarse.system.events, fine.system.events, scheme.equation.t0)
    error, size, received = _along_the_span(coarse, fine, events, count)
    if events is not None:
        error = jnp.maximum(error, events.of_times * size)

    initial_values = fine.system.closure.initial_values
    old = initial_values(coarse.solved.free)
    new = initial_values(fine.solved.free)
    possible = initial_values(
        fine.solved.free + _hidden(fine.system, fine.solved, search, received)
    )
    of_initial = tuple(abs(a - b) + abs(a - c) for a, b, c in zip(new, old, possible, strict=True))
    error = with_initial_values(error, new, of_initial, size, scheme.equation.length)

    # The two can agree to the last bit without being exact.
    error = jnp.maximum(_safety(scheme) * error, 4 * epsilon(size) * size)
    return GlobalError(error, size, received)


def _along_the_span(
    coarse: Compared, fine: Compared, events: EventErrors | None, count: Array
) -> GlobalError:
    scheme = fine.system.scheme
    mesh = fine.system.mesh
    coarse_curve = coarse.curve
    curve = fine.curve
    size = curve.size
    nodes = scheme.points.nodes(scheme.dtype)
    # Between these two nodes, a polynomial is about at its worst on a power of the offset.
    between = nodes[3 * len(nodes) // 8 - 1 :][:2].mean(keepdims=True)
    places = jnp.hstack([0, nodes, between])

    def compare(so_far: _SoFar, inputs: tuple[Array, Panel, Array, Array]) -> tuple[_SoFar, None]:
        index, panel, start, states = inputs
        offsets = panel.offset + places * panel.width
        y = jnp.c_[start, states[0], curve.within(index, between)]
        at_anchor = jnp.where(panel.is_at_anchor, start, so_far.at_anchor)
        if events is None:
            difference = abs(y - _on_parent(coarse_curve, panel, places))
        else:
            difference = events.difference(coarse_curve, y, panel.anchor, offsets)
        difference -= time_rounding(panel.anchor, offsets, y - at_anchor[:, None])
        received = so_far.received
        if len(size) > 1:
            received = jnp.maximum(received, 4 * response_time(scheme, panel, states, size)[1])
        return _SoFar(jnp.maximum(so_far.error, difference.max(axis=-1)), received, at_anchor), None

    zeros = jnp.zeros_like(size)
    inputs = jnp.arange(mesh.capacity, dtype=jnp.int32), mesh.all, curve.starts, fine.solved.states
    found, _ = scan_panels(compare, _SoFar(zeros, zeros, zeros), inputs, count)
    return GlobalError(found.error, size, found.received)


def _safety(scheme: PanelScheme) -> Array | int:
    """More than usual where the check's cuts leave most of the first panel's error."""
    order = scheme.starting_order
    if order is None:
        return _SAFETY
    return _SAFETY * jnp.maximum(1, 1 / (CHECK_GRADING ** ((1 - _SINGULAR_PIECES) * order) - 1))


def _hidden(system: PanelSystem, solved: Unknowns, search: SearchState, received: Array) -> Array:
    """The error of the free values that two solves can share.

    Their difference is only one sample of what rounding does, which is now and then nearly zero.
    """
    if not len(solved.free):
        return solved.free
    size = system.curve(solved).size
    length = system.scheme.equation.length
    # What is not amplified has its place in the other terms.
    plain = system.closure.free_scale(ROUNDINGS * epsilon(size) * size + received, length)
    moved = undetermined(system, solved, search, bounds_decay=True)
    return jnp.maximum(moved - plain, 0)


def _on_parent(coarse: Curve, panel: Panel, places: Array) -> Array:
    """The coarse solution at these places of a fine panel, which lies within one of its own."""
    index, _ = coarse.mesh.locate(panel.anchor, panel.offset + panel.width / 2)
    parent = coarse.mesh.at(index)
    return coarse.within(
        index, ((panel.offset - parent.offset) + places * panel.width) / parent.width
    )
