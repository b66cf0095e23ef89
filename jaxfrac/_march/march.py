"""Solve an initial value problem panel by panel, along a planned mesh or choosing one.

On each panel the unknowns are the rates F at its nodes, and the equations are

    u = (Taylor terms) + (the history's share of I^alpha F) + W F,        F = f(t, u).

A *turn* places one panel, solves those equations, and judges their error (`trial`). An accepted
panel joins the history. A rejected one is tried again, narrower or up to a jump or kink of f found
in it (`proposals`). Each `Feature` of the equation has its say at each of those steps.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Initial, Trajectory
from .._panels import History, Panel, Panels, PanelScheme, Unknowns
from .._support.arrays import all_finite, select
from .._support.loops import repeat_while
from .._support.status import Status, code
from . import proposals, widths
from .cursor import Cursor, Placement, Steering
from .delays.feature import WithDelays
from .events.feature import WithEvents
from .events.rules import Events
from .feature import Feature, Turn
from .progress import Progress
from .trial import PanelProblem, Trial, judge, try_panel, why_stuck


class Marched(NamedTuple):
    """The panels up to the end of the span, an event without a reset, or a failure."""

    mesh: Panels
    solved: Unknowns
    size: Array  # max |y|
    status: Array
    events: Events | None


class _Past(NamedTuple):
    """The large arrays of a march: the accepted panels, and the log of each feature."""

    history: History
    panels: Panel
    solved: Trajectory
    logs: dict[str, object]


def march(scheme: PanelScheme, free: Array, initial: Initial, steering: Steering) -> Marched:
    """Initial values that are not finite fail at once. The result has no derivative."""
    features = _features_of(scheme, steering)
    marcher = _March(scheme, initial, steering, features)
    capacity = steering.plan.capacity
    blank = scheme.blank(free, capacity)
    past = _Past(
        history=scheme.empty_history(),
        panels=Panels.empty(capacity, scheme.dtype).all,
        solved=Trajectory(blank.states, blank.rates),
        logs={feature.name: feature.empty_log(capacity) for feature in features},
    )
    end, past = repeat_while(marcher.turn, marcher.start(), past, all_finite(initial))
    return Marched(
        mesh=Panels(past.panels, end.taken),
        solved=Unknowns(free, *past.solved),
        size=end.size,
        status=end.status,
        events=cast(Events | None, past.logs.get(WithEvents.name)),
    )


def _features_of(scheme: PanelScheme, steering: Steering) -> list[Feature]:
    """Events come first, since they can still reject a panel, and their resets make breakpoints."""
    equation = scheme.equation
    is_on: dict[type[Feature], bool] = {
        WithEvents: equation.event is not None,
        WithDelays: equation.delays is not None,
        Progress: equation.shows_progress,
    }
    return [feature(scheme, steering) for feature in is_on if is_on[feature]]


@dataclasses.dataclass
class _March:
    scheme: PanelScheme
    initial: Initial
    steering: Steering
    features: list[Feature]

    def start(self) -> Cursor:
        equation = self.scheme.equation
        y0 = equation.start(self.initial)
        zero = jnp.zeros_like(equation.t0)
        at = Cursor(
            proposal=Panel(equation.t0, zero, equation.length),
            stop=self.steering.stop_after(equation.t0, equation.t1),
            taken=jnp.int32(0),
            on_plan=self.steering.plan.count > 0,
            rejections=widths.Rejections.none(zero),
            forced=zero,
            state=equation.initial_states(self.initial),
            rate=jnp.zeros_like(y0),
            size=abs(y0),
            size_ahead=abs(y0),
            status=code(Status.NON_FINITE),
            notes={},
        )
        return at._replace(notes={each.name: each.first_note(at) for each in self.features})

    def turn(self, at: Cursor, past: _Past, going: Array) -> tuple[Cursor, _Past, Array]:
        for feature in self.features:
            at = feature.before_trial(at, going)
        panel, reaches_stop = self._place(at)
        problem, history_after = self._open(at, panel, past)
        trial = try_panel(self.scheme, self.steering, at, problem, going)

        turn = self._outcome(at, trial, reaches_stop, going)
        logs = {}
        for feature in self.features:
            turn, logs[feature.name] = feature.after_trial(turn, past.logs[feature.name])

        past = _extended(past._replace(logs=logs), turn, history_after(trial.solved))
        status = jnp.where(turn.is_finished, code(Status.SUCCESS), turn.failure)
        has_ended = turn.is_finished | turn.is_stuck | (turn.after.taken >= self.steering.most)
        return turn.after._replace(status=status), past, ~has_ended

    def _place(self, at: Cursor) -> Placement:
        """The plan's next panel, or else the proposal, fitted to the stop."""
        proposal = at.proposal._replace(width=jnp.minimum(at.proposal.width, self.steering.widest))
        placement = Placement(*widths.fitted(proposal, at.stop, self.scheme.equation.t0))
        for feature in self.features:
            placement = feature.placement(at, placement)
        planned = self.steering.plan.at(at.taken)
        return placement._replace(panel=select(at.on_plan, planned, placement.panel))

    def _open(
        self, at: Cursor, panel: Panel, past: _Past
    ) -> tuple[PanelProblem, Callable[[Trajectory], History]]:
        """The panel's equations, and the next history for their solution."""
        initial = self.initial
        for feature in self.features:
            initial = feature.initial_values(at, initial)
        block, history_after = self.scheme.open(panel, initial, past.history)
        for feature in self.features:
            block = feature.block(at, panel, block, past.logs[feature.name])
        return PanelProblem(panel, block, initial), history_after

    def _outcome(self, at: Cursor, trial: Trial, reaches_stop: Array, going: Array) -> Turn:
        """By the panel's error alone."""
        scheme = self.scheme
        steering = self.steering
        is_accepted, is_forced, is_stuck = judge(steering, at, trial, scheme.equation.t0, going)

        onward = proposals.past_panel(at, trial, is_forced)
        anchored = proposals.past_stop(scheme, steering, onward, self._may_meet_kinks)
        onward = select(reaches_stop & ~at.on_plan, anchored, onward)
        is_retried = going & ~is_accepted & ~is_stuck
        again = proposals.after_rejection(scheme, steering, at, trial, is_retried)
        after = select(is_accepted, onward, again)
        larger = jnp.maximum(at.size_ahead, trial.largest)
        size_ahead = jnp.where(is_accepted | trial.shows_size, larger, at.size_ahead)

        reaches_end = reaches_stop & (at.stop >= scheme.equation.t1)
        is_last = jnp.where(at.on_plan, after.taken == steering.plan.count, reaches_end)
        return Turn(
            before=at,
            after=after._replace(size_ahead=size_ahead),
            trial=trial,
            reaches_stop=reaches_stop,
            is_accepted=is_accepted,
            has_jumped=False,
            is_finished=is_last & is_accepted,
            is_stuck=is_stuck,
            failure=jnp.where(is_stuck, why_stuck(scheme, at, trial), code(Status.TOO_MANY_PANELS)),
        )

    @property
    def _may_meet_kinks(self) -> bool:
        """Otherwise every stop is a jump of f, and no test for that is compiled."""
        by_settings = len(self.steering.breaks) > 0 or self.steering.resolution is not None
        return by_settings or any(feature.brings_kinks for feature in self.features)


def _extended(past: _Past, turn: Turn, history: History) -> _Past:
    """With the turn's panel, if that is accepted. A slot past the last one drops it."""
    slot = jnp.where(turn.is_accepted, turn.before.taken, len(past.solved.states))
    panels, solved = jax.tree.map(
        lambda old, new: old.at[slot].set(new, mode="drop"),
        (past.panels, past.solved),
        (turn.trial.panel, turn.trial.solved),
    )
    history = select(turn.is_accepted, history, past.history)
    return past._replace(history=history, panels=panels, solved=solved)
