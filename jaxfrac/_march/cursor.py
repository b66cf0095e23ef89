"""What steers a march, and where it stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._panels import Panel, Panels
from .delays.breakpoints import Breakpoints
from .events.watch import Watch
from .widths import Rejections


class Steering(NamedTuple):
    """How a march chooses its panels.

    Attributes:
        plan: followed until a panel has `leniency` times the allowed error. If that is infinite,
            the march fails rather than leave it. A plan may be empty.
        rtol, atol: for each panel's own error.
        breaks: times that must be edges.
        most: the number of panels that may be used.
        resolution: look for kinks, and for pulses wider than this part of the span.
        sizes: of a large system, max |y| from an earlier solve, or zeros before the first.
    """

    plan: Panels
    leniency: Array
    rtol: Array
    atol: Array
    breaks: Array
    widest: Array
    most: Array
    resolution: Array | None = None
    sizes: Array | None = None

    def stop_after(self, t: Array, end: Array) -> Array:
        """The next break, or the `end` of the span."""
        return jnp.where(self.breaks > t, self.breaks, jnp.inf).min(initial=end)


class Cursor(NamedTuple):
    trial: Panel
    stop: Array  # the next time that must be an edge
    taken: Array
    on_plan: Array
    rejections: Rejections
    forced: Array
    state: Array  # the states and rates at the left edge
    rate: Array
    size: Array  # max |y| so far
    size_ahead: Array  # the same, with what wider trials have shown
    status: Array
    breakpoints: Breakpoints | None
    watch: Watch | None

    def anchored(self, anchor: Array, stop: Array) -> "Cursor":
        trial = Panel.after(anchor, stop - anchor)
        return self._replace(trial=trial, stop=stop, rejections=Rejections.none(anchor))
