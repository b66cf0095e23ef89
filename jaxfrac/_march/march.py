"""Solve an initial value problem panel by panel, along a planned mesh or choosing one.

Each turn solves one trial panel, and `_March._judge` accepts or rejects it. An accepted panel joins
the history. A rejected one is tried again, narrower or up to a jump or kink of f found in it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Block, Initial, Trajectory, growth_reach
from .._local_error import (
    LocalError,
    defects_at,
    find_jump,
    find_kink,
    is_continuous,
    local_error,
    with_pulses,
)
from .._panels import Curve, History, Panel, Panels, PanelScheme, Unknowns, solve_panel
from .._support.arrays import all_finite, epsilon, select
from .._support.loops import repeat_while
from .._support.progress import report
from .._support.status import Status, code, first_failure, succeeded
from . import widths
from .cursor import Cursor, Steering
from .delays.channels import empty_trail, extended, with_delays
from .events.rules import Events
from .interruptions import ON_EDGE, Interruptions

# Panels in a row that may miss their tolerance because they cannot be narrower.
_MAX_FORCED = 8
# A panel's equations are solved to these parts of its tolerance. What is left must not show in a
# search's residual, and in a check it would escape the error estimate.
_SETTLED = 2.0**-11
_SETTLED_IN_CHECK = 2.0**-14
# A rejected panel's y still shows the solution's size if its error is below this part of it.
_CREDIBLE = 1 / 4
# y blows up where its rate, kept up since t0, would have made it this many times as large.
_STEEP = 100
# Until a solve shows better, each component of a large system may reach this part of the largest.
_LEAST_EXPECTED = 1e-2


class _Trial(NamedTuple):
    """A solved panel. `excess` is its own error over the `allowed`, or infinite if it failed."""

    panel: Panel
    solved: Trajectory
    status: Array
    largest: Array  # max |y| on it
    local: LocalError
    allowed: Array
    excess: Array
    suspect: Panel  # the part of it in which to look for a jump


class _Stored(NamedTuple):
    history: History
    written: tuple[Panel, Array, Array]
    trail: Curve | None
    events: Events | None


class Marched(NamedTuple):
    """The panels up to the end of the span, an event without a reset, or a failure."""

    mesh: Panels
    solved: Unknowns
    size: Array  # max |y|
    status: Array
    events: Events | None


def march(scheme: PanelScheme, free: Array, initial: Initial, steering: Steering) -> Marched:
    """Initial values that are not finite fail at once. The result has no derivative."""
    marcher = _March(scheme, initial, steering)
    capacity = steering.plan.capacity
    _, states, rates = scheme.blank(free, capacity)
    stored = _Stored(
        scheme.empty_history(),
        (Panels.empty(capacity, scheme.dtype).all, states, rates),
        empty_trail(scheme, capacity),
        Events.none(scheme.equation.event, scheme.equation.components, scheme.dtype),
    )
    end, stored = repeat_while(marcher.turn, marcher.start(), stored, all_finite(initial))
    mesh = Panels(stored.written[0], end.taken)
    solved = Unknowns(free, *stored.written[1:])
    return Marched(mesh, solved, end.size, end.status, stored.events)


@dataclasses.dataclass
class _March:
    scheme: PanelScheme
    initial: Initial
    steering: Steering

    def __post_init__(self) -> None:
        self.interruptions = Interruptions(self.scheme, self.steering)

    def start(self) -> Cursor:
        equation = self.scheme.equation
        y0 = equation.start(self.initial)
        zero = jnp.zeros_like(equation.t0)
        whole = Panel(equation.t0, zero, equation.length)
        breakpoints, watch = self.interruptions.first(whole, y0)
        return Cursor(
            whole,
            self._stop_after(equation.t0),
            taken=jnp.int32(0),
            on_plan=self.steering.plan.count > 0,
            rejections=widths.Rejections.none(zero),
            forced=zero,
            state=equation.initial_states(self.initial),
            rate=jnp.zeros_like(y0),
            size=abs(y0),
            size_ahead=abs(y0),
            status=code(Status.NON_FINITE),
            breakpoints=breakpoints,
            watch=watch,
        )

    def turn(self, at: Cursor, stored: _Stored, going: Array) -> Any:
        scheme = self.scheme
        interruptions = self.interruptions
        at = interruptions.with_next_image(at, going)
        at = interruptions.with_anchor_in_spike(at)
        panel, reaches = self._next_panel(at)
        initial = interruptions.initial(at, self.initial)
        block, history_after = scheme.open(panel, initial, stored.history)
        block = with_delays(scheme, panel, block, at.state[0], stored.trail)
        trial = self._solve(at, panel, block, initial, going)
        accepted, forced, stuck = self._judge(at, trial, going)

        again = self._retry(at, trial, going & ~accepted & ~stuck)
        moved = select(accepted, self._advance(at, trial, reaches, forced), again)
        credible = succeeded(trial.status) & (trial.local.error < _CREDIBLE * trial.largest)
        ahead = jnp.where(
            accepted | credible, jnp.maximum(at.size_ahead, trial.largest), at.size_ahead
        )
        at_end = reaches & (at.stop >= scheme.equation.t1)
        finished = jnp.where(at.on_plan, moved.taken == self.steering.plan.count, at_end)
        failure = jnp.where(stuck, _why_stuck(scheme, at, trial), code(Status.TOO_MANY_PANELS))

        if stored.events is None:
            moved = interruptions.with_new_anchor(at, moved, False)
            finished = finished & accepted
        else:
            seen = interruptions.sighting(at, panel, trial.solved.states[0], accepted, reaches)
            accepted &= ~seen.inside & succeeded(seen.status)
            moved = interruptions.after_sighting(at, moved, panel, seen, accepted)
            moved, events, status = interruptions.fire(moved, stored.events, seen)
            moved = interruptions.with_new_anchor(at, moved, seen.due.any())
            finished = finished & accepted | (seen.due & scheme.equation.event.is_terminal).any()
            stuck = stuck | ~succeeded(status)
            failure = first_failure(status, failure)
            # What a trial shows beyond an event never happens.
            ahead = jnp.where(seen.inside, at.size_ahead, jnp.maximum(ahead, moved.size))
            stored = stored._replace(events=events)
            finished = finished & succeeded(status)

        status = jnp.where(finished, code(Status.SUCCESS), failure)
        if scheme.equation.shows_progress:
            report(scheme.elapsed(panel, accepted) / scheme.equation.length, moved.taken)
        return (
            moved._replace(size_ahead=ahead, status=status),
            _kept_if(accepted, stored, at, trial, history_after(trial.solved)),
            ~(finished | stuck | (moved.taken >= self.steering.most)),
        )

    def _next_panel(self, at: Cursor) -> tuple[Panel, Array]:
        """The planned or the proposed one, and whether the proposed one reaches `at.stop`."""
        trial = at.trial._replace(width=jnp.minimum(at.trial.width, self.steering.widest))
        panel, reaches = widths.fitted(trial, at.stop, self.scheme.equation.t0)
        panel, reaches = self.interruptions.ending_on_aim(at, panel, reaches)
        return select(at.on_plan, self.steering.plan.at(at.taken), panel), reaches

    def _solve(
        self, at: Cursor, panel: Panel, block: Block, initial: Initial, wanted: Array
    ) -> _Trial:
        scheme = self.scheme
        steering = self.steering
        order = self.scheme.orders(panel)
        start = Trajectory(
            *(jnp.repeat(x[..., None], len(block.times), -1) for x in (at.state, at.rate))
        )
        reach = scheme.points.pick(lambda family: growth_reach(family.nodes).astype(scheme.dtype))
        growth = jnp.minimum(panel.width * reach, scheme.memory_span)[:, None, None, None] ** order
        if delayed := scheme.equation.delayed_channels:  # a past value makes no spurious root
            growth = growth.at[:, :, -delayed:].set(0)
        scale = self._expected(at.size) * scheme.equation.length ** (order - order[0])
        in_check = jnp.isinf(steering.leniency) & at.on_plan
        rtol = steering.rtol * jnp.where(in_check, _SETTLED_IN_CHECK, _SETTLED)
        solved, status = solve_panel(block, start, growth, rtol, scale, wanted)

        largest = abs(solved.states[0]).max(axis=-1)
        size = self._expected(jnp.maximum(at.size_ahead, largest))
        local = local_error(scheme, panel, solved, at.state[0], initial, size)
        allowed = steering.atol + steering.rtol * size
        defects = functools.partial(defects_at, scheme, panel, solved)
        is_new = wanted & succeeded(status) & ~at.on_plan
        local, suspect = with_pulses(
            scheme, panel, defects, local, allowed, steering.resolution, is_new
        )
        excess = jnp.where(succeeded(status), local.excess(allowed).max(), jnp.inf)
        return _Trial(panel, solved, status, largest, local, allowed, excess, suspect)

    def _expected(self, size: Array) -> Array:
        """Following each component of a front from its first trace would take countless panels."""
        if (known := self.steering.sizes) is None:
            return size
        return jnp.maximum(size, jnp.where(known.any(), known, _LEAST_EXPECTED * size.max()))

    def _judge(self, at: Cursor, trial: _Trial, going: Array) -> tuple[Array, Array, Array]:
        """Whether the panel is accepted, whether only by force, and whether the march is stuck."""
        leniency = self.steering.leniency
        passed = trial.excess <= jnp.where(at.on_plan, leniency, 1)
        narrowest = trial.panel.is_too_narrow_to_halve(self.scheme.equation.t0)
        forced = narrowest & (trial.excess > 1) & (at.taken > 0) & (at.forced < _MAX_FORCED)
        accepted = going & succeeded(trial.status) & (passed | forced)
        return accepted, forced, ~accepted & jnp.where(at.on_plan, jnp.isinf(leniency), narrowest)

    def _advance(self, at: Cursor, trial: _Trial, reaches: Array, forced: Array) -> Cursor:
        panel = trial.panel
        states, rates = trial.solved
        width = widths.after_acceptance(panel, trial.excess, at.rejections)
        onward = at._replace(
            trial=Panel(panel.anchor, panel.offset + panel.width, width),
            taken=at.taken + 1,
            rejections=widths.Rejections.none(width),
            forced=jnp.where(forced, at.forced + 1, 0),
            state=states[..., -1],
            rate=rates[:, -1],
            size=jnp.maximum(at.size, trial.largest),
        )
        anchored = self._anchored(onward, at.stop)
        steering = self.steering
        delays = self.scheme.equation.delays
        if len(steering.breaks) or steering.resolution is not None or delays is not None:
            # Kinks tend to come in rows, as in a table.
            width = jnp.minimum(anchored.trial.width, 2.5 * (at.stop - panel.anchor))
            is_kink = is_continuous(self.scheme, at.stop, onward.state)
            anchored = anchored._replace(
                trial=select(is_kink, Panel.after(at.stop, width, is_kink=True), anchored.trial)
            )
        return select(reaches & ~at.on_plan, anchored, onward)

    def _retry(self, at: Cursor, trial: _Trial, rejected: Array) -> Cursor:
        """Try a narrower panel, or one that ends at a kink or a jump of f, or starts at a jump."""
        panel = trial.panel
        excess = trial.excess
        narrower = at._replace(
            trial=panel._replace(width=widths.after_rejection(panel, excess, at.rejections)),
            stop=jnp.where(at.on_plan, self._stop_after(panel.anchor), at.stop),
            on_plan=jnp.bool(False),
            rejections=widths.Rejections(at.rejections.number + 1, panel.width, excess),
        )
        curious = rejected & ~at.on_plan & succeeded(trial.status)
        clues = at.state, trial.local, trial.allowed
        jump = find_jump(self.scheme, trial.suspect, *clues, curious)
        if self.steering.resolution is not None:
            kink = find_kink(self.scheme, panel, *clues, curious & jnp.isnan(jump))
            narrower = select(jnp.isnan(kink), narrower, at._replace(trial=panel, stop=kink))
        ahead = (jump - panel.anchor) - panel.offset
        on_edge = ahead <= ON_EDGE * epsilon(jump) * (abs(panel.anchor) + panel.offset)
        at_jump = select(on_edge, self._anchored(at, jump), at._replace(trial=panel, stop=jump))
        return select(jnp.isnan(jump), narrower, at_jump)

    def _anchored(self, at: Cursor, anchor: Array) -> Cursor:
        return at.anchored(anchor, self._stop_after(anchor))

    def _stop_after(self, t: Array) -> Array:
        return self.steering.stop_after(t, self.scheme.equation.t1)


def _kept_if(
    accepted: Array, stored: _Stored, at: Cursor, trial: _Trial, after: History
) -> _Stored:
    slot = jnp.where(accepted, at.taken, len(stored.written[1]))
    trail = stored.trail
    written = jax.tree.map(
        lambda x, new: x.at[slot].set(new, mode="drop"),
        stored.written,
        (trial.panel, *trial.solved),
    )
    if trail is not None:
        trail = extended(trail, trial.panel, at.state[0], trial.solved.states[0], accepted)
    return _Stored(select(accepted, after, stored.history), written, trail, stored.events)


def _why_stuck(scheme: PanelScheme, at: Cursor, trial: _Trial) -> Array:
    """Why no panel at this place was good enough."""
    y = abs(at.state[0])
    steep = abs(at.rate) * scheme.elapsed(trial.panel, 0.0) ** scheme.equation.alpha > _STEEP * y
    blows_up = ((y >= at.size) & (steep | (y > jnp.finfo(y.dtype).max ** 0.9))).any()
    undefined = (trial.status == code(Status.NON_FINITE)) & (
        (at.taken > 0) | (at.size_ahead == y).all()
    )
    otherwise = jnp.where(undefined, code(Status.NON_FINITE), code(Status.SINGULARITY))
    return jnp.where(blows_up, code(Status.BLOW_UP), otherwise)
