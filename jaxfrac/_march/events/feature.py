"""What events add to a march. One takes two turns.

The first *sights* a crossing inside a panel that has passed. That panel is dropped, and the
crossing becomes the cursor's stop. The second solves again up to it, and there the events that are
due *fire*: they are logged, y is reset, and the march goes on from a new anchor.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._discretisation import Initial
from ..._panels import Curve, Panel, blur
from ..._support.arrays import epsilon, select
from ..._support.loops import recompute_if
from ..._support.status import Status, fail_unless, first_failure, succeeded
from ..cursor import Cursor, Placement
from ..feature import Feature, Turn
from ..widths import ON_EDGE
from .crossings import conditions_at, first_crossing
from .rules import EventRules, Events
from .watch import Firing, Signs, Target, Watch, fire

_CROWDED = 1024  # roundings of its offset, below which a panel gets an anchor of its own
_STEEP = 64  # roundings by which y moves in one rounding of the time


class _Sighting(NamedTuple):
    """Whether a crossing lies inside a solved panel, and which events are `due` at the target.

    They are due at the right edge of a panel that was aimed at them, or at the left edge of any.
    """

    is_inside: Array
    due: Array
    target: Target
    signs: Signs
    status: Array


class WithEvents(Feature[Watch, Events]):
    name = "events"

    @property
    def rules(self) -> EventRules:
        return self.scheme.equation.event

    def first_note(self, at: Cursor) -> Watch:
        return Watch.first(self.rules, self.scheme.equation.t0, at.state[0])

    def empty_log(self, capacity: int) -> Events | None:
        return Events.none(self.rules, self.scheme.equation.components, self.scheme.dtype)

    def before_trial(self, at: Cursor, going: Array) -> Cursor:
        """Set an anchor inside a spike, whose end can be shorter than a rounding of its offset."""
        anchor, offset, width = at.proposal
        time = anchor + offset
        is_crowded = width < _CROWDED * epsilon(time) * offset
        # The new anchor is a rounded time, so it moves y along the span by less than this panel.
        fits = (epsilon(time) * abs(time) < width) & (width < at.stop - time)
        anchored = Panel.after(time, width, is_kink=True)
        is_needed = is_crowded & fits & ~self._is_aiming(at)
        return at._replace(proposal=select(is_needed, anchored, at.proposal))

    def placement(self, at: Cursor, fitted: Placement) -> Placement:
        """Just before a spike, y moves by more than the tolerance within one rounding of t."""
        target = self.note(at).target
        is_known = self._is_aiming(at) & (fitted.panel.offset == target.offset)
        is_known &= at.proposal.width >= target.width  # unless that panel has been rejected
        width = jnp.where(is_known, target.width, fitted.panel.width)
        return Placement(fitted.panel._replace(width=width), fitted.reaches_stop | is_known)

    def initial_values(self, at: Cursor, initial: Initial) -> Initial:
        """The jumps so far are one more Taylor term."""
        return initial[0] + self.note(at).total, *initial[1:]

    def after_trial(self, turn: Turn, log: Events) -> tuple[Turn, Events]:
        seen = self._sighting(turn)
        is_accepted = turn.is_accepted & ~seen.is_inside & succeeded(seen.status)
        after = self._aimed(turn, seen, is_accepted)
        after, log, status = self._fired(after, log, seen)

        # What a trial shows beyond an event never happens.
        size_ahead = jnp.maximum(turn.after.size_ahead, after.size)
        size_ahead = jnp.where(seen.is_inside, turn.before.size_ahead, size_ahead)
        is_ended_by_event = (seen.due & self.rules.is_terminal).any()
        turn = turn._replace(
            after=after._replace(size_ahead=size_ahead),
            is_accepted=is_accepted,
            has_jumped=seen.due.any(),
            is_finished=(turn.is_finished & is_accepted | is_ended_by_event) & succeeded(status),
            is_stuck=turn.is_stuck | ~succeeded(status),
            failure=first_failure(status, turn.failure),
        )
        return turn, log

    def _is_aiming(self, at: Cursor) -> Array:
        return at.stop == self.note(at).target.time

    def _sighting(self, turn: Turn) -> _Sighting:
        at = turn.before
        watch = self.note(at)
        equation = self.scheme.equation
        panel = turn.trial.panel
        y = turn.trial.solved.states[0]
        power = equation.leading_power
        curve = Curve.on_one_panel(panel, self.scheme.points, power, at.state[0], y)
        was_aimed = turn.reaches_stop & self._is_aiming(at)
        is_searched = turn.is_accepted & ~was_aimed
        first = first_crossing(equation, curve, watch, self.steering.resolution, is_searched)

        ahead = first.place * panel.width
        time = panel.anchor + (panel.offset + ahead)
        # Unless y is steep, a panel ends exactly on the rounded time, as the next one starts.
        rise = abs(y[:, -1] - at.state[0]) * abs(time)
        is_steep = (rise > _STEEP * panel.width * abs(y).max(axis=-1)).any()
        is_by_state = first.is_by_state & is_steep
        is_at_stop = turn.reaches_stop & (at.stop - time <= blur(time, equation.t0)) & ~is_by_state
        time = jnp.where(is_at_stop | (time > at.stop), at.stop, time)

        # A reset at the very end would change nothing.
        is_at_end = equation.t1 - time <= blur(time, equation.t0)
        is_inside = first.found & (~is_at_end | (first.crosses & self.rules.is_terminal).any())
        is_on_edge = is_inside & (ahead <= self._too_short(panel, is_by_state))
        new_target = Target(
            time=jnp.where(is_on_edge, panel.anchor + panel.offset, time),
            offset=jnp.where(is_by_state, panel.offset, jnp.nan),
            width=ahead,
            crosses=first.crosses,
            approach=first.approach,
        )
        target = select(was_aimed, watch.target, new_target)

        # No panel fits between t0 and an event that rounds to it.
        status = fail_unless(~is_on_edge | (at.taken > 0), Status.SINGULARITY)
        status = first_failure(fail_unless(~first.has_fallen, Status.EVENTS_PILE_UP), status)
        status = first_failure(fail_unless(first.is_defined, Status.NON_FINITE), status)
        due = target.crosses | self._crossing_too(watch, target, curve, was_aimed)
        due &= (turn.is_accepted & was_aimed | is_on_edge) & succeeded(status)
        return _Sighting(is_inside, due, target, first.signs, status)

    def _too_short(self, panel: Panel, is_by_state: Array) -> Array:
        """A crossing this near the left edge counts as lying on it."""
        eps = epsilon(panel.width)
        usual = ON_EDGE * eps * (abs(panel.anchor) + panel.offset)
        # A whole panel of a spike can be shorter than that. Its event must not round to its anchor.
        is_narrow = panel.width < _CROWDED * eps * self.scheme.elapsed(panel, 0.0)
        is_in_spike = is_by_state & is_narrow & (panel.offset > usual)
        narrowest = panel.narrowest(self.scheme.equation.t0)
        return jnp.where(is_in_spike, jnp.minimum(usual, narrowest / 4), usual)

    def _crossing_too(
        self, watch: Watch, target: Target, curve: Curve, is_at_right_edge: Array
    ) -> Array:
        """Which events cross at the time of the `target`, to the tolerance of the mean gap."""
        if self.rules.count == 1:
            return target.crosses
        equation = self.scheme.equation
        place = is_at_right_edge.astype(target.time.dtype)
        mean_gap = (target.time - equation.t0) / (1 + watch.firings.sum()).astype(place.dtype)
        later = jnp.maximum(self.steering.rtol * mean_gap, blur(target.time, equation.t0))
        values = conditions_at(equation, curve, place[None], later)[0] - watch.baseline
        return self.rules.fires_from(target.approach) & (values * target.approach <= 0)

    def _aimed(self, turn: Turn, seen: _Sighting, is_accepted: Array) -> Cursor:
        """Back at the panel's left edge, if a crossing lies inside it."""
        watch = self.note(turn.before)
        signs = watch.signs._replace(largest=seen.signs.largest)
        again = turn.before._replace(proposal=turn.trial.panel, stop=seen.target.time)
        again = self.with_note(again, watch._replace(target=seen.target, signs=signs))
        signs = select(is_accepted, seen.signs, watch.signs)
        onward = self.with_note(turn.after, watch._replace(signs=signs))
        return select(seen.is_inside, again, onward)

    def _fired(self, at: Cursor, log: Events, seen: _Sighting) -> tuple[Cursor, Events, Array]:
        """Log the events that are due, and reset y. Also returns the status after them."""
        equation = self.scheme.equation
        watch = self.note(at)
        time = seen.target.time
        is_due = seen.due.any()
        nothing = Firing(watch, seen.due, jnp.zeros_like(at.rate), seen.status)
        compute = functools.partial(fire, equation, watch, seen.due, time, at.state)
        firing = recompute_if(is_due, compute, nothing)
        log = log.with_firings(time, firing.fired & succeeded(firing.status), firing.jump)

        state = at.state.at[0].add(firing.jump)
        after = at.anchored(time, self.steering.stop_after(time, equation.t1))
        after = after._replace(state=state, size=jnp.maximum(at.size, abs(state[0])))
        return select(is_due, self.with_note(after, firing.watch), at), log, firing.status
