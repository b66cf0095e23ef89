"""Differentiate an initial value problem by taking its march again, along the panels it chose.

Nothing is solved again: each panel's solution is given, and gains the derivative of its own
equations. Nothing depends on a later panel, so JAX transposes the scan by itself. That serves
every equation that can be marched. `derivative.py` serves boundary problems, and compiles faster.

An edge at an event, or at the image of a breakpoint, must move with it. So the last panel before
it stretches, and the panels after it shift with their anchor.
"""

import dataclasses
from typing import Any, NamedTuple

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


def replay(
    system: PanelSystem, solved: Unknowns, allowed: Array | None = None
) -> tuple[PanelSystem, Unknowns]:
    """The mesh, the events and `solved`, with their derivatives in all that `system` holds.

    If a panel's y is further than `allowed` from the integral of its F, it first takes a Newton
    step. There is then no reverse mode.
    """
    scheme = system.scheme
    mesh = system.mesh
    rules = system.scheme.equation.event
    initial = system.closure.initial_values(solved.free)

    def step(carry: _Carry, inputs: tuple[Panel, Array, Array, _Ending | None]) -> Any:
        panel = inputs[0]
        own = Trajectory(*inputs[1:3])
        ending = inputs[3]
        shift = carry.shift
        if ending is not None:
            given = _Edge(scheme, carry, panel, own, ending)
            shift = jnp.where(ending.is_anchor, root_of(_Edge.mismatch, given, 0 * shift), shift)
            panel = given.stretched(shift)
        block, after = _open(scheme, panel, carry)
        if allowed is not None:
            own = _corrected(constant(block), own, allowed)
        own = blocks.with_derivative(block, own)

        y = own.states[0]
        history = after(own)
        times = None
        jump = shown = jnp.zeros_like(carry.start)
        if ending is not None and rules is not None:
            fired = ending.slots < rules.slots
            times, jump, impulse = resets_at(scheme, panel, carry.start, own, fired)
            shown = jump
            if impulse is not None:  # at order 1 it is a jump of y too
                history = history.with_impulse(impulse)
                shown += jnp.where(scheme.equation.alpha == 1, impulse, 0)
        trail = carry.trail and extended(carry.trail, panel, carry.start, y)
        initial = carry.initial[0] + jump, *carry.initial[1:]
        return _Carry(history, initial, y[:, -1] + shown, shift, trail), (panel, own, times, shown)

    trail = empty_trail(scheme, mesh.capacity)
    y0 = scheme.equation.start(initial)
    first = _Carry(scheme.empty_history(), initial, y0, jnp.zeros_like(y0[0]), trail)
    endings = _endings(constant(system), constant(y0))
    inputs: Any = *constant(solved)[1:], endings
    panels, own, times, jumps = system.along(step, first, inputs, allowed is None)
    if endings is not None:
        mesh = Panels(mesh.repeating_last(panels), mesh.count)
        system = dataclasses.replace(system, mesh=mesh)
    if endings is not None and system.events is not None:
        events = system.events
        slots = mesh.masked(endings.slots, rules.slots)
        times = jnp.zeros_like(events.times).at[slots].add(times, mode="drop")
        jumps = jnp.zeros_like(events.jumps).at[slots.min(axis=1)].add(jumps, mode="drop")
        events = events._replace(
            times=with_value(events.times, times), jumps=with_value(events.jumps, jumps)
        )
        system = dataclasses.replace(system, events=events)
    return system, Unknowns(solved.free, *own)


def _open(scheme: PanelScheme, panel: Panel, carry: _Carry) -> Any:
    block, after = scheme.open(panel, carry.initial, carry.history)
    return with_delays(scheme, panel, block, carry.start, carry.trail), after


class _Edge(NamedTuple):
    """A panel whose right edge follows an event or an image, and so stretches it."""

    scheme: PanelScheme
    carry: _Carry
    panel: Panel
    own: Trajectory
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
            y = blocks.with_derivative(_open(self.scheme, panel, self.carry)[0], self.own).states[0]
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
