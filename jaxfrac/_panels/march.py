"""Solve an initial value problem panel by panel, along a planned mesh or choosing one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import all_finite, epsilon, select
from .._support.loops import repeat_while
from .._support.status import Status, code, succeeded
from .._volterra import Initial, Trajectory, growth_reach
from . import widths
from .history import History
from .indicator import local_error
from .jumps import find_jump
from .mesh import Panel, Panels
from .panel_solve import solve_panel
from .scheme import PanelScheme, Unknowns

# Panels in a row that may miss their tolerance because they cannot be narrower.
_MAX_FORCED = 8


class Steering(NamedTuple):
    """How a march chooses its panels.

    Attributes:
        plan: followed until a panel has `leniency` times the allowed error. If that is infinite,
            the march fails rather than leave it. A plan may be empty.
        rtol, atol: for each panel's own error.
        breaks: times that must be edges.
        most: the number of panels that may be used.
    """

    plan: Panels
    leniency: Array
    rtol: Array
    atol: Array
    breaks: Array
    widest: Array
    most: Array


class Marched(NamedTuple):
    """The panels up to the end of the span or to a failure, and max |y| on them."""

    mesh: Panels
    solved: Unknowns
    size: Array
    status: Array


class _Cursor(NamedTuple):
    trial: Panel
    stop: Array  # the next break, or t1
    taken: Array
    on_plan: Array
    rejections: widths.Rejections
    forced: Array
    state: Array  # the states and rates at the left edge
    rate: Array
    size: Array  # max |y| so far
    size_ahead: Array  # the same, with what wider trials have shown
    status: Array


def march(scheme: PanelScheme, free: Array, initial: Initial, steering: Steering) -> Marched:
    """Initial values that are not finite fail at once. The result has no derivative."""
    equation, plan = scheme.equation, steering.plan

    def stop_after(t: Array) -> Array:
        return jnp.where(steering.breaks > t, steering.breaks, jnp.inf).min(initial=equation.t1)

    def attempt(at: _Cursor, stored: tuple[History, Any], going: Array) -> Any:
        trial = at.trial._replace(width=jnp.minimum(at.trial.width, steering.widest))
        panel, reaches = widths.fitted(trial, at.stop, equation.t0)
        panel = select(at.on_plan, plan.at(at.taken), panel)
        past, after = scheme.enter(panel, stored[0])
        known = scheme.taylor_terms(panel, initial) + past
        solved, outcome = _solve(scheme, panel, known, at, steering, going)

        largest = abs(solved.states[0]).max(axis=-1)
        size = jnp.maximum(at.size_ahead, largest)
        local = local_error(scheme, panel, solved, at.state[0], initial, size)
        allowed = steering.atol + steering.rtol * size
        excess = jnp.where(succeeded(outcome), local.excess(allowed).max(), jnp.inf)
        narrowest = panel.width < 2 * panel.narrowest(equation.t0)
        forced = narrowest & (excess > 1) & (at.taken > 0) & (at.forced < _MAX_FORCED)
        passed = excess <= jnp.where(at.on_plan, steering.leniency, 1)
        accepted = going & succeeded(outcome) & (passed | forced)
        stuck = ~accepted & jnp.where(at.on_plan, jnp.isinf(steering.leniency), narrowest)

        suspect = going & ~accepted & ~stuck & ~at.on_plan & succeeded(outcome)
        jump = find_jump(scheme, panel, at.state, local, allowed, suspect)
        onward = _advance(at, panel, reaches, excess, stop_after)._replace(
            forced=jnp.where(forced, at.forced + 1, 0),
            state=solved.states[..., -1],
            rate=solved.rates[:, -1],
            size=jnp.maximum(at.size, largest),
        )
        again = _retry(at, panel, excess, jump, stop_after)
        credible = succeeded(outcome) & (local.error < largest / 4)
        moved = select(accepted, onward, again)
        moved = moved._replace(size_ahead=jnp.where(accepted | credible, size, at.size_ahead))

        last = jnp.where(at.on_plan, moved.taken == plan.count, reaches & (at.stop >= equation.t1))
        finished, full = accepted & last, moved.taken >= steering.most
        status = jnp.where(
            stuck, _why_stuck(scheme, at, panel, outcome), code(Status.TOO_MANY_PANELS)
        )
        moved = moved._replace(status=jnp.where(finished, code(Status.SUCCESS), status))

        slot = jnp.where(accepted, at.taken, plan.capacity)
        written = jax.tree.map(
            lambda whole, part: whole.at[slot].set(part, mode="drop"), stored[1], (panel, *solved)
        )
        history = select(accepted, after(solved.rates), stored[0])
        return moved, (history, written), ~(finished | stuck | full)

    y0, zero = initial[0], jnp.zeros_like(equation.t0)
    start = _Cursor(
        Panel(equation.t0, zero, equation.length),
        stop_after(equation.t0),
        taken=jnp.int32(0),
        on_plan=plan.count > 0,
        rejections=widths.Rejections.none(zero),
        forced=zero,
        state=equation.initial_states(initial),
        rate=jnp.zeros_like(y0),
        size=abs(y0),
        size_ahead=abs(y0),
        status=code(Status.NON_FINITE),
    )
    blank = Panels.empty(plan.capacity, scheme.dtype).all, *scheme.blank(free, plan.capacity)[1:]
    stored = scheme.empty_history(), blank
    end, (_, (panels, states, rates)) = repeat_while(attempt, start, stored, all_finite(initial))
    return Marched(Panels(panels, end.taken), Unknowns(free, states, rates), end.size, end.status)


def _solve(
    scheme: PanelScheme, panel: Panel, known: Array, at: _Cursor, steering: Steering, wanted: Array
) -> tuple[Trajectory, Array]:
    order, length = scheme.kernel.order[..., 0], scheme.equation.length
    start = Trajectory(
        *(jnp.repeat(x[..., None], known.shape[-1], -1) for x in (at.state, at.rate))
    )
    reach = scheme.points.pick(lambda family: growth_reach(family.nodes).astype(scheme.dtype))
    growth = panel.width**order * reach[:, None, None, None] ** order
    scale = at.size * length ** (order - order[0])
    # The iteration's error must not show in a search's residual, nor escape the error estimate.
    rtol = steering.rtol / jnp.where(jnp.isinf(steering.leniency) & at.on_plan, 2**14, 2**11)
    return solve_panel(scheme.block(panel, known), start, growth, rtol, scale, wanted)


def _advance(
    at: _Cursor, panel: Panel, reaches: Array, excess: Array, stop_after: Callable[[Array], Array]
) -> _Cursor:
    width = widths.after_acceptance(panel, excess, at.rejections)
    following = Panel(panel.anchor, panel.offset + panel.width, width)
    none = widths.Rejections.none(width)
    within = at._replace(trial=following, taken=at.taken + 1, rejections=none)
    return select(reaches & ~at.on_plan, _anchored(within, at.stop, stop_after), within)


def _retry(
    at: _Cursor, panel: Panel, excess: Array, jump: Array, stop_after: Callable[[Array], Array]
) -> _Cursor:
    """Try a narrower panel, or one that ends or starts at a `jump` that was found."""
    narrower = at._replace(
        trial=panel._replace(width=widths.after_rejection(panel, excess, at.rejections)),
        stop=jnp.where(at.on_plan, stop_after(panel.anchor), at.stop),
        on_plan=jnp.bool(False),
        rejections=widths.Rejections(at.rejections.number + 1, panel.width, excess),
    )
    up_to_jump = at._replace(trial=panel, stop=jump)
    ahead = (jump - panel.anchor) - panel.offset
    on_edge = ahead <= 32 * epsilon(jump) * (abs(panel.anchor) + panel.offset)
    at_jump = select(on_edge, _anchored(at, jump, stop_after), up_to_jump)
    return select(jnp.isnan(jump), narrower, at_jump)


def _anchored(at: _Cursor, anchor: Array, stop_after: Callable[[Array], Array]) -> _Cursor:
    stop = stop_after(anchor)
    trial = Panel(anchor, jnp.zeros_like(anchor), stop - anchor)
    return at._replace(trial=trial, stop=stop, rejections=widths.Rejections.none(anchor))


def _why_stuck(scheme: PanelScheme, at: _Cursor, panel: Panel, outcome: Array) -> Array:
    """Why no panel at this place was good enough."""
    y = abs(at.state[0])
    steep = abs(at.rate) * scheme.elapsed(panel, 0.0) ** scheme.equation.alpha > 100 * y
    blows_up = ((y >= at.size) & (steep | (y > jnp.finfo(y.dtype).max ** 0.9))).any()
    undefined = (outcome == code(Status.NON_FINITE)) & ((at.taken > 0) | (at.size_ahead == y).all())
    otherwise = jnp.where(undefined, code(Status.NON_FINITE), code(Status.SINGULARITY))
    return jnp.where(blows_up, code(Status.BLOW_UP), otherwise)
