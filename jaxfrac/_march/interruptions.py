"""What delays and events add to a turn of a march. Each step leaves a march without them alone.

An image of a breakpoint is known before a panel is solved, and just becomes its stop. An event
shows only in a solved panel, which is then solved again up to it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Initial
from .._panels import Curve, Panel, PanelScheme, blur
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if
from .._support.status import Status, fail_unless, first_failure, succeeded
from .cursor import Cursor, Steering
from .delays.breakpoints import Breakpoints
from .events.crossings import conditions_at, first_crossing
from .events.rules import Events
from .events.watch import Firing, Signs, Target, Watch, fire

ON_EDGE = 32  # roundings, within which a time counts as lying on a panel's left edge
_CROWDED = 1024  # roundings of its offset, below which a panel gets an anchor of its own
_STEEP = 64  # roundings by which y moves in one rounding of the time


class Sighting(NamedTuple):
    """Whether a crossing lies `inside` a solved panel, and which events are `due` at `aim.time`.

    They are due at the right edge of a panel that was aimed at them, or at the left edge of any.
    """

    inside: Array
    due: Array
    aim: Target
    signs: Signs
    status: Array


@dataclasses.dataclass
class Interruptions:
    scheme: PanelScheme
    steering: Steering

    def __post_init__(self) -> None:
        self.equation = self.scheme.equation
        self.rules = self.scheme.equation.event

    def first(self, panel: Panel, y0: Array) -> tuple[Breakpoints | None, Watch | None]:
        equation = self.equation
        breakpoints = equation.delays and Breakpoints.first(equation, self._order(panel))
        return breakpoints, self.rules and Watch.first(self.rules, equation.t0, y0)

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

    def with_anchor_in_spike(self, at: Cursor) -> Cursor:
        """The last of a spike can be shorter than a rounding of its offset from a far anchor."""
        if at.watch is None:
            return at
        anchor, offset, width = at.trial
        time = anchor + offset
        is_crowded = width < _CROWDED * epsilon(time) * offset
        # The new anchor is a rounded time, so it moves y along the span by less than this panel.
        fits = (epsilon(time) * abs(time) < width) & (width < at.stop - time)
        is_aiming = at.stop == at.watch.aim.time
        anchored = Panel.after(time, width, is_kink=True)
        return at._replace(trial=select(is_crowded & fits & ~is_aiming, anchored, at.trial))

    def ending_on_aim(self, at: Cursor, panel: Panel, reaches: Array) -> tuple[Panel, Array]:
        """Just before a spike, y moves by more than the tolerance within one rounding of t."""
        if at.watch is None:
            return panel, reaches
        aim = at.watch.aim
        is_known = (at.stop == aim.time) & (panel.offset == aim.offset)
        is_known &= at.trial.width >= aim.width  # unless that panel has been rejected
        return panel._replace(width=jnp.where(is_known, aim.width, panel.width)), reaches | is_known

    def sighting(
        self, at: Cursor, panel: Panel, y: Array, passed: Array, reaches: Array
    ) -> Sighting:
        assert at.watch is not None
        equation = self.equation
        aimed = reaches & (at.stop == at.watch.aim.time)
        points = self.scheme.points
        alpha = equation.leading_power
        curve = Curve.on_one_panel(panel, points, alpha, at.state[0], y)
        first = first_crossing(equation, curve, at.watch, self.steering.resolution, passed & ~aimed)

        ahead = first.place * panel.width
        time = panel.anchor + (panel.offset + ahead)
        # Unless y is steep, a panel ends exactly on the rounded time, as the next one starts.
        rise = abs(y[:, -1] - at.state[0]) * abs(time)
        is_by_state = first.is_by_state & (rise > _STEEP * panel.width * abs(y).max(axis=-1)).any()
        is_at_stop = reaches & (at.stop - time <= blur(time, equation.t0)) & ~is_by_state
        time = jnp.where(is_at_stop | (time > at.stop), at.stop, time)
        # A reset at the very end would change nothing.
        is_last = equation.t1 - time <= blur(time, equation.t0)
        found = first.found & (~is_last | (first.crosses & self.rules.is_terminal).any())
        on_edge = found & (ahead <= self._too_short(panel, is_by_state))
        time = jnp.where(on_edge, panel.anchor + panel.offset, time)
        offset = jnp.where(is_by_state, panel.offset, jnp.nan)
        aim = select(
            aimed, at.watch.aim, Target(time, offset, ahead, first.crosses, first.approach)
        )

        # No panel fits between t0 and an event that rounds to it.
        status = fail_unless(~on_edge | (at.taken > 0), Status.SINGULARITY)
        status = first_failure(fail_unless(~first.has_fallen, Status.EVENTS_PILE_UP), status)
        status = first_failure(fail_unless(first.is_defined, Status.NON_FINITE), status)
        due = aim.crosses | self._cross_with(at.watch, aim, curve, aimed)
        due &= (passed & aimed | on_edge) & succeeded(status)
        return Sighting(found, due, aim, first.signs, status)

    def _too_short(self, panel: Panel, is_by_state: Array) -> Array:
        """A crossing this near the left edge counts as lying on it."""
        eps = epsilon(panel.width)
        narrowest = panel.narrowest(self.equation.t0)
        usual = ON_EDGE * eps * (abs(panel.anchor) + panel.offset)
        # A whole panel of a spike can be shorter than that. Its event must not round to its anchor.
        is_narrow = panel.width < _CROWDED * eps * self.scheme.elapsed(panel, 0.0)
        is_in_spike = is_by_state & is_narrow & (panel.offset > usual)
        return jnp.where(is_in_spike, jnp.minimum(usual, narrowest / 4), usual)

    def _cross_with(self, watch: Watch, aim: Target, curve: Curve, at_right_edge: Array) -> Array:
        """Which events cross at the time of `aim` too, to the tolerance of the mean gap."""
        if self.rules.count == 1:
            return aim.crosses
        t0 = self.equation.t0
        place = at_right_edge.astype(aim.time.dtype)
        mean_gap = (aim.time - t0) / (1 + watch.firings.sum()).astype(place.dtype)
        later = jnp.maximum(self.steering.rtol * mean_gap, blur(aim.time, t0))
        values = conditions_at(self.equation, curve, place[None], later)[0] - watch.baseline
        return self.rules.fires_from(aim.approach) & (values * aim.approach <= 0)

    def after_sighting(
        self, at: Cursor, moved: Cursor, panel: Panel, seen: Sighting, accepted: Array
    ) -> Cursor:
        """Target at a crossing that lies inside the panel."""
        assert at.watch is not None
        signs = at.watch.signs._replace(largest=seen.signs.largest)
        aiming = at.watch._replace(aim=seen.aim, signs=signs)
        onward = at.watch._replace(signs=select(accepted, seen.signs, at.watch.signs))
        again = at._replace(trial=panel, stop=seen.aim.time, watch=aiming)
        return select(seen.inside, again, moved._replace(watch=onward))

    def fire(self, at: Cursor, events: Events, seen: Sighting) -> tuple[Cursor, Events, Array]:
        """Record the events that are due, and reset y. Also returns the status after them."""
        assert at.watch is not None
        time = seen.aim.time
        is_due = seen.due.any()
        nothing = Firing(at.watch, seen.due, jnp.zeros_like(at.rate), seen.status)
        compute = functools.partial(fire, self.equation, at.watch, seen.due, time, at.state)
        watch, fired, jump, status = recompute_if(is_due, compute, nothing)
        events = events.with_firings(time, fired & succeeded(status), jump)
        state = at.state.at[0].add(jump)
        after = at.anchored(time, self.steering.stop_after(time, self.equation.t1))
        after = after._replace(state=state, size=jnp.maximum(at.size, abs(state[0])), watch=watch)
        return select(is_due, after, at), events, status

    def with_new_anchor(self, at: Cursor, moved: Cursor, has_jumped: Array | bool) -> Cursor:
        """Note how rough y is at an anchor that this turn has set."""
        if at.breakpoints is None:
            return moved
        trial = moved.trial
        order = self._order(moved.trial)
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
