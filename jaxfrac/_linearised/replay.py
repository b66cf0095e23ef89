"""Differentiate a march by taking it again, along the panels that it chose.

This serves what the linear solver of `system.py` cannot: delays, events, a variable order and large
systems. Every other problem, initial value problems too, goes through
`_whole_span/derivative.py`, which compiles faster.

Nothing is solved again: each panel's solution is given, and gains the derivative of its own
equations. Nothing depends on a later panel, so JAX transposes the scan by itself.

An edge at an event, or at the image of a breakpoint, must move with it. So the last panel before
it stretches, and the panels after it shift with their anchor.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Block, Initial, Trajectory, blocks
from .._march import empty_trail, extended, last_fired, resets_at, time_of_ending, with_delays
from .._panels import Curve, History, Panel, Panels, PanelScheme, Unknowns, blur
from .._support.derivatives import constant, differentiable_if, root_of, with_value
from .._support.loops import recompute_if
from .system import PanelSystem


class _Carry(NamedTuple):
    history: History
    initial: Initial  # with the jumps so far
    start: Array  # y at the left edge
    shift: Array  # of the anchor. It is zero, but has a derivative.
    trail: Curve | None


class _Ending(NamedTuple):
    """What moves a panel's right edge, if that is an anchor."""

    is_anchor: Array
    slots: Array  # of each event that fires there, or else one past the last
    is_image: Array
    delay: Array
    source: Array  # a panel that has the anchor of which it is the image


class _Replayed(NamedTuple):
    """A panel. If events fire at its right edge, their `times`, and the `jump` of y there."""

    panel: Panel
    solved: Trajectory
    times: Array | None
    jump: Array


def replay(
    system: PanelSystem, solved: Unknowns, allowed: Array | None = None
) -> tuple[PanelSystem, Unknowns]:
    """The mesh, the events and `solved`, with their derivatives in all that `system` holds.

    If a panel's y is further than `allowed` from the integral of its F, it first takes a Newton
    step. There is then no reverse mode.
    """
    scheme = system.scheme
    initial = system.closure.initial_values(solved.free)
    y0 = scheme.equation.start(initial)
    first = _Carry(
        history=scheme.empty_history(),
        initial=initial,
        start=y0,
        shift=jnp.zeros_like(y0[0]),
        trail=empty_trail(scheme, system.mesh.capacity),
    )
    endings = _endings(constant(system), constant(y0))
    step = functools.partial(_one_panel, scheme, allowed)
    inputs = constant(solved.trajectory), endings
    replayed = system.along(step, first, inputs, differentiable=allowed is None)
    if endings is not None:
        system = _with_moved_edges(system, endings, replayed)
    return system, Unknowns(solved.free, *replayed.solved)


def _one_panel(
    scheme: PanelScheme,
    allowed: Array | None,
    carry: _Carry,
    inputs: tuple[Panel, Trajectory, _Ending | None],
) -> tuple[_Carry, _Replayed]:
    panel, solved, ending = inputs
    shift = carry.shift
    if ending is not None:
        edge = _Edge(scheme, carry, panel, solved, ending)
        shift = jnp.where(ending.is_anchor, root_of(_Edge.mismatch, edge, 0 * shift), shift)
        panel = edge.stretched(shift)
    block, history_after = _open(scheme, panel, carry)
    if allowed is not None:
        solved = _corrected(constant(block), solved, allowed)
    solved = blocks.with_derivative(block, solved)

    y = solved.states[0]
    history = history_after(solved)
    times = None
    of_taylor_term = of_y = jnp.zeros_like(carry.start)
    rules = scheme.equation.event
    if ending is not None and rules is not None:
        fired = ending.slots < rules.slots
        times, of_taylor_term, impulse = resets_at(scheme, panel, carry.start, solved, fired)
        of_y = of_taylor_term
        if impulse is not None:  # at order 1 it is a jump of y too
            history = history.with_impulse(impulse)
            of_y += jnp.where(scheme.equation.alpha == 1, impulse, 0)
    following = _Carry(
        history=history,
        initial=(carry.initial[0] + of_taylor_term, *carry.initial[1:]),
        start=y[:, -1] + of_y,
        shift=shift,
        trail=carry.trail and extended(carry.trail, panel, carry.start, y),
    )
    return following, _Replayed(panel, solved, times, of_y)


def _with_moved_edges(system: PanelSystem, endings: _Ending, replayed: _Replayed) -> PanelSystem:
    """Its mesh and events keep their values, and gain their derivatives."""
    mesh = Panels(system.mesh.repeating_last(replayed.panel), system.mesh.count)
    events = system.events
    if events is not None:
        slots = mesh.masked(endings.slots, len(events.times))
        times = jnp.zeros_like(events.times).at[slots].add(replayed.times, mode="drop")
        jumps = jnp.zeros_like(events.jumps).at[slots.min(axis=1)].add(replayed.jump, mode="drop")
        events = events._replace(
            times=with_value(events.times, times), jumps=with_value(events.jumps, jumps)
        )
    return dataclasses.replace(system, mesh=mesh, events=events)


def _open(
    scheme: PanelScheme, panel: Panel, carry: _Carry
) -> tuple[Block, Callable[[Trajectory], History]]:
    block, after = scheme.open(panel, carry.initial, carry.history)
    return with_delays(scheme, panel, block, carry.start, carry.trail), after


class _Edge(NamedTuple):
    """A panel whose right edge follows an event or an image, and so stretches it."""

    scheme: PanelScheme
    carry: _Carry
    panel: Panel
    solved: Trajectory
    ending: _Ending

    def stretched(self, shift: Array) -> Panel:
        anchor, offset, width = self.panel
        return Panel(anchor + self.carry.shift, offset, width + (shift - self.carry.shift))

    def mismatch(self, shift: Array) -> Array:
        """It is zero where the edge belongs. Any other edge does not shift."""
        equation = self.scheme.equation
        ending = self.ending
        panel = self.stretched(shift)
        end = panel.anchor + (panel.offset + panel.width)
        found = shift
        if (trail := self.carry.trail) is not None:
            is_earlier = ending.source < trail.mesh.count
            source = jnp.where(is_earlier, trail.mesh.all.anchor[ending.source], panel.anchor)
            lag = equation.delays.lags(end)[ending.delay]
            found = jnp.where(ending.is_image, end - lag - source, found)
        if (rules := equation.event) is not None:
            y = blocks.with_derivative(
                _open(self.scheme, panel, self.carry)[0], self.solved
            ).states[0]
            fired = ending.slots < rules.slots
            rules, t, y = differentiable_if(fired.any(), (rules, end, y))
            found = jnp.where(fired.any(), rules.values(t, y[:, -1])[last_fired(fired)], found)
        return found


def _endings(system: PanelSystem, y0: Array) -> _Ending | None:
    equation = system.scheme.equation
    mesh = system.mesh
    events = system.events
    if equation.delays is None and events is None:
        return None
    following = jax.tree.map(lambda x: jnp.roll(x, -1), mesh.all)
    index = jnp.arange(mesh.capacity)
    is_last = index >= mesh.count - 1
    is_inner = following.is_at_anchor & ~is_last
    zeros = jnp.zeros_like(index)
    ending = _Ending(is_inner | is_last, zeros, zeros > 0, zeros, zeros)
    if events is not None:
        final = time_of_ending(equation.event, events.times, events.indices)
        times = jnp.where(is_inner, following.anchor, jnp.where(is_last, final, jnp.nan))
        ending = ending._replace(slots=events.slots_of_each(times, equation.event.count))
    if equation.delays is None:
        return ending

    def link(t: Array, is_singular: Array) -> tuple[Array, ...]:
        """An edge at which f itself jumps stays with that, even if it is an image by chance."""
        delayed = t - equation.delays.lags(t)
        reach = 2 * blur(t, equation.t0)
        panels = jax.vmap(mesh.locate, (0, None))(delayed, reach)[0]
        sources = mesh.all.anchor[panels]
        jumped = (sources == equation.t0) & (equation.delays.history(equation.t0) != y0).any()
        if events is not None:
            jumped |= events.slot_of(sources) < len(events.times)
        fits = (abs(delayed - sources) <= reach) & (sources < t) & (jumped | ~is_singular)
        best = jnp.where(fits, jnp.where(jumped, -jnp.inf, sources), jnp.inf).argmin()
        return fits.any(), best, panels[best]

    is_image, delay, source = jax.vmap(link)(following.anchor, following.is_singular)
    return ending._replace(is_image=is_image & is_inner, delay=delay, source=source)


def _corrected(block: Block, near: Trajectory, allowed: Array) -> Trajectory:
    shift = block.states(near.rates) - near.states

    def stepped() -> Trajectory:
        step = block.response(near.states, shift, block.rates(near.states) - near.rates)
        return jax.tree.map(jnp.add, near, step)

    return recompute_if((abs(shift[0]) > allowed[:, None]).any(), stepped, near)
