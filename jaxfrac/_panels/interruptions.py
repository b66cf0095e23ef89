"""What delays and events add to a turn of a march. Each step leaves a march without them alone.

An image of a breakpoint is known before a panel is solved, and just becomes its stop. An event
shows only in a solved panel, which is then solved again up to it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, select
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Initial
from .breakpoints import Breakpoints
from .crossings import first_crossing
from .cursor import Cursor, Steering
from .delays import blur
from .events import Events, Watch
from .mesh import Panel
from .scheme import PanelScheme

ON_EDGE = 32  # roundings, within which a time counts as lying on a panel's left edge


class Sighting(NamedTuple):
    """Whether an event lies `inside` a solved panel, and whether one is `due` at `time`.

    It is due at the right edge of a panel that was aimed at it, or at the left edge of any.
    """

    inside: Array
    due: Array
    time: Array
    watch: Watch
    status: Array


@dataclasses.dataclass
class Interruptions:
    scheme: PanelScheme
    steering: Steering

    def __post_init__(self) -> None:
        self.equation, self.rule = self.scheme.equation, self.scheme.equation.event

    def first(self, panel: Panel, y0: Array) -> tuple[Breakpoints | None, Watch | None]:
        equation = self.equation
        breakpoints = equation.delays and Breakpoints.first(equation, self._order(panel))
        return breakpoints, self.rule and Watch.first(self.rule, equation.t0, y0)

    def initial(self, at: Cursor, initial: Initial) -> Initial:
        """The jumps so far are one more Taylor term."""
        return initial if at.watch is None else (initial[0] + at.watch.total, *initial[1:])

    def with_next_image(self, at: Cursor, going: Array) -> Cursor:
        """It looks past the trial, so that no sliver is left before the image."""
        if at.breakpoints is None:
            return at
        left = at.trial.anchor + at.trial.offset
        right = jnp.minimum(left + 3 * jnp.minimum(at.trial.width, self.steering.widest), at.stop)
        image = at.breakpoints.next_image(self.equation, left, right, going & ~at.on_plan)
        return at._replace(stop=jnp.minimum(at.stop, image))

    def sighting(
        self, at: Cursor, panel: Panel, y: Array, passed: Array, reaches: Array
    ) -> Sighting:
        assert at.watch is not None
        aimed, t1 = reaches & (at.stop == at.watch.aim), self.equation.t1
        given = self.scheme, panel, at.state[0], y, at.watch, self.steering.resolution
        found, place, is_defined, watch = first_crossing(*given, passed & ~aimed)
        left, ahead = panel.anchor + panel.offset, place * panel.width
        time = panel.anchor + (panel.offset + ahead)
        is_at_stop = reaches & (at.stop - time <= blur(time, self.equation.t0))
        time = jnp.where(is_at_stop, at.stop, time)
        # A reset at the very end would change nothing.
        found &= (time < t1) | (self.rule.reset is None)
        on_edge = found & (ahead <= ON_EDGE * epsilon(y) * (abs(panel.anchor) + panel.offset))
        time = jnp.where(aimed, at.stop, jnp.where(on_edge, left, time))
        # No panel fits between t0 and an event that rounds to it.
        status = fail_unless(~on_edge | (at.taken > 0), Status.SINGULARITY)
        status = first_failure(fail_unless(is_defined, Status.NON_FINITE), status)
        return Sighting(found, (passed & aimed | on_edge) & succeeded(status), time, watch, status)

    def after_sighting(
        self, at: Cursor, moved: Cursor, panel: Panel, seen: Sighting, accepted: Array
    ) -> Cursor:
        """Aim at an event that lies inside the panel."""
        assert at.watch is not None
        aiming = at.watch._replace(aim=seen.time, largest=seen.watch.largest)
        moved = moved._replace(watch=select(accepted, seen.watch, at.watch))
        return select(seen.inside, at._replace(trial=panel, stop=seen.time, watch=aiming), moved)

    def fire(self, at: Cursor, events: Events, seen: Sighting) -> tuple[Cursor, Events, Array]:
        """Record an event that is due, and reset y. Also returns the status after it."""
        assert at.watch is not None
        watch, jump, status = at.watch.after_event(self.rule, seen.time, at.state[0])
        slot = jnp.where(seen.due & succeeded(status), at.watch.number, self.rule.most)
        events = Events(
            *(
                x.at[slot].set(new, mode="drop")
                for x, new in zip(events, (seen.time, jump), strict=True)
            )
        )
        state = at.state.at[0].add(jump)
        after = at.anchored(seen.time, self.steering.stop_after(seen.time, self.equation.t1))
        after = after._replace(state=state, size=jnp.maximum(at.size, abs(state[0])), watch=watch)
        status = jnp.where(seen.due, status, seen.status)
        return select(seen.due, after, at), events, status

    def with_new_anchor(self, at: Cursor, moved: Cursor, has_jumped: Array | bool) -> Cursor:
        """Note how rough y is at an anchor that this turn has set."""
        if at.breakpoints is None:
            return moved
        trial, order = moved.trial, self._order(moved.trial)
        is_new = ~at.on_plan & ((trial.anchor != at.trial.anchor) | has_jumped)
        source = at.breakpoints.source_power(self.equation, trial.anchor)
        # F jumps where y did a delay ago, though f at a fixed state shows nothing.
        is_singular = trial.is_singular | (source == 0)
        power = order + jnp.where(is_singular, 0, jnp.where(jnp.isinf(source), 1, source))
        given = trial.anchor, jnp.where(has_jumped, 0, power), order, self.steering.rtol, is_new
        trial = select(is_new & is_singular, Panel.after(trial.anchor, trial.width), trial)
        return moved._replace(trial=trial, breakpoints=at.breakpoints.with_anchor(*given))

    def _order(self, panel: Panel) -> Array:
        return self.scheme.orders(panel._replace(width=0 * panel.width))[0].min()
