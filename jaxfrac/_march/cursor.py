"""What steers a march, and where it stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._panels import Panel, Panels
from .widths import Rejections


class Steering(NamedTuple):
    """How a march chooses its panels.

    Attributes:
        plan: panels to take as they are. It may be empty.
        leniency: the plan is left at a panel that has so many times the allowed error. See also
            `must_keep_plan`.
        rtol, atol: for each panel's own error.
        breaks: times that must be edges.
        widest: a bound on the widths that the march chooses.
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

    @property
    def must_keep_plan(self) -> Array:
        """While on it, as in a check: no error is too large, and an unsolved panel is fatal."""
        return jnp.isinf(self.leniency)

    def stop_after(self, t: Array, end: Array) -> Array:
        """The next break, or the `end` of the span."""
        return jnp.where(self.breaks > t, self.breaks, jnp.inf).min(initial=end)


class Cursor(NamedTuple):
    """A march between two turns.

    Attributes:
        proposal: the panel to try next, before it is fitted to the `stop`.
        stop: the next time that must be an edge.
        taken: the number of panels so far.
        on_plan: whether the next panel is the plan's, and not the `proposal`.
        rejections: of the trials at this place.
        forced: how many panels in a row have passed only because they could not be narrower.
        state, rate: the arguments of f, and F, at the left edge.
        size: max |y| so far.
        size_ahead: the same, with what wider trials have shown.
        status: that of the march, were it to end here.
        notes: what each `Feature` carries from turn to turn, under its name.
    """

    proposal: Panel
    stop: Array
    taken: Array
    on_plan: Array
    rejections: Rejections
    forced: Array
    state: Array
    rate: Array
    size: Array
    size_ahead: Array
    status: Array
    notes: dict[str, object]

    def anchored(self, anchor: Array, stop: Array) -> "Cursor":
        """At a time where F may jump. The first trial reaches all the way to the next `stop`."""
        proposal = Panel.after(anchor, stop - anchor)
        return self._replace(proposal=proposal, stop=stop, rejections=Rejections.none(anchor))


class Placement(NamedTuple):
    """The panel that a turn tries, and whether it ends on the cursor's stop."""

    panel: Panel
    reaches_stop: Array
