"""A mesh of any length, which is fitted to a solution by cutting its panels.

A panel's *excess* is its local error over what is allowed, as in a march. Those whose excess is
above 1, and within a factor of the worst, are cut: evenly inside the span, and geometrically toward
an anchor or the far end, where a power of the distance or a layer lies.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._discretisation import Trajectory
from ..._linearised import PanelSystem
from ..._local_error import Clues, LocalError, defects_at, find_jump, local_error, with_pulses
from ..._march import Steering
from ..._panels import Panel, Panels, PanelScheme, Unknowns, scan_panels

_GRADING = 0.25  # the ratio of each geometric cut to the last
_MOST_PIECES = 16
_WIDEST_FIRST = 2 / _GRADING  # response times
# An unresolved layer spoils the panels around it, which mend by themselves once it is cut. So a
# panel is let be if the worst has so many times its excess.
_OVERSHADOWED = 1e3
_QUARTERED_FROM = 1e4  # an excess, which halving would not remove
_JOINED_BELOW = 1e-3  # an excess, which doubling would leave small


class OnPanels(NamedTuple):
    mesh: Panels
    solved: Unknowns


class Cutting(NamedTuple):
    """How to cut.

    Attributes:
        coarsens: pairs of panels with very little error are joined, up to the `widest`.
        power: at an anchor the error falls as the width to this.
    """

    widest: Array
    coarsens: Array | bool
    power: Array


def even_panels(scheme: PanelScheme, steering: Steering, jumps: Array) -> Panels:
    """No wider than the `widest`, between the breaks and those `jumps` that are not NaN."""
    t0 = scheme.equation.t0
    t1 = scheme.equation.t1
    capacity = steering.plan.capacity
    breaks = jnp.append(steering.breaks, jumps)

    def pieces(length: Array) -> Array:
        return jnp.ceil(length / steering.widest * 0.999).astype(jnp.int32)

    if not len(breaks):  # the same as below, in far fewer kernels
        count = pieces(t1 - t0)
        fractions = jnp.arange(capacity + 1, dtype=scheme.dtype) / count.astype(scheme.dtype)
        return Panels.between(t0, jnp.minimum(fractions, 1) * (t1 - t0))._replace(count=count)
    times = jnp.sort(jnp.append(t0, jnp.where((breaks > t0) & (breaks < t1), breaks, t1)))
    repeated = jnp.append(False, times[1:] == times[:-1])
    anchors = jnp.sort(jnp.where(repeated, t1, times))[:capacity]
    anchors = jnp.concatenate([anchors, jnp.full(capacity - len(anchors), t1)])
    lengths = jnp.diff(anchors, append=t1)
    segments = Panels(Panel(anchors, 0 * anchors, lengths), (lengths > 0).sum(dtype=jnp.int32))
    return segments.cut(pieces(lengths), jnp.ones_like(lengths))


class Improvement(NamedTuple):
    """A better mesh, and whether it was cut.

    Attributes:
        excess: the largest error of an old panel, in units of what is allowed.
        is_at_anchor: whether that panel starts at one.
        jump: the time of a jump of f, or NaN.
    """

    mesh: Panels
    was_cut: Array
    excess: Array
    is_at_anchor: Array
    jump: Array


def improved_mesh(
    system: PanelSystem, solved: Unknowns, steering: Steering, seeks_jump: Array, coarsen: Array
) -> Improvement:
    """By the local errors of `solved`. Where it `seeks_jump`, the worst panel is searched."""
    scheme = system.scheme
    mesh = system.mesh
    curve = system.curve(solved)
    initial = system.closure.initial_values(solved.free)
    size = curve.size
    allowed = steering.atol + steering.rtol * size

    def measure(_: None, inputs: tuple[Panel, Array, Trajectory]) -> tuple[None, LocalError]:
        panel, start, own = inputs
        return None, local_error(scheme, panel, own, start, initial, size)

    def look_closer(
        _: None, inputs: tuple[Panel, Trajectory, LocalError]
    ) -> tuple[None, tuple[LocalError, Panel]]:
        panel, own, local = inputs
        defects = functools.partial(defects_at, scheme, panel, own)
        return None, with_pulses(scheme, panel, defects, local, allowed, steering.resolution, final)

    trajectory = solved.trajectory
    suspects = mesh.all
    _, errors = scan_panels(measure, None, (mesh.all, curve.starts, trajectory), mesh.count)
    if steering.resolution is not None:
        # Only a mesh that is otherwise final is worth the samples.
        narrowest = mesh.all.is_too_narrow_to_halve(scheme.equation.t0)
        final = ((errors.excess(allowed).max(axis=-1) <= 1) | narrowest).all() & ~coarsen
        inputs = mesh.all, trajectory, errors
        _, (errors, suspects) = scan_panels(look_closer, None, inputs, mesh.count)
    excess = errors.excess(allowed).max(axis=-1)
    memory = errors.memory.min(axis=-1)
    excess = excess.at[0].max(2.0 * (_steps_over_a_layer(scheme, mesh, memory) & ~coarsen))
    cutting = Cutting(steering.widest, coarsen, power=2 * scheme.equation.alpha.min())
    finer, was_cut = cut_worst(scheme, mesh, excess, memory, cutting)

    worst = excess.argmax()
    local, suspect = jax.tree.map(lambda x: x[worst], (errors, suspects))
    state = solved.states[worst, ..., 0]
    jump = find_jump(scheme, Clues(suspect, state, local, allowed), was_cut & seeks_jump)
    return Improvement(finer, was_cut, excess[worst], mesh.at(worst).is_at_anchor, jump)


def _steps_over_a_layer(scheme: PanelScheme, mesh: Panels, memory: Array) -> Array:
    """Whether the first panel is too wide for a layer at t0, though y may show none as yet.

    On wider panels Gauss's points let no fast mode die away. The far end would then seem to have a
    firm hold on an initial value that it hardly feels, and that value's layer would never appear.
    """
    equation = scheme.equation
    # A coefficient that is singular at t0 has an ever shorter response time there.
    inside, _ = mesh.locate(equation.t0, equation.length / 16)
    return mesh.all.width[0] > _WIDEST_FIRST * jnp.maximum(memory[0], memory[inside])


def cut_worst(
    scheme: PanelScheme, mesh: Panels, excess: Array, memory: Array, cutting: Cutting
) -> tuple[Panels, Array]:
    """Cut the panels with the largest `excess`. Returns the mesh, and whether any could be cut.

    `memory` is each panel's response time, which a layer at its edge is about as wide as.
    """
    panels = mesh.all
    index = jnp.arange(mesh.capacity)
    most_pieces = panels.width / panels.narrowest(scheme.equation.t0)
    candidates = jnp.where(mesh.live & (most_pieces >= 2), excess, 0)
    is_cut = (candidates > 1) & (candidates >= candidates.max() / _OVERSHADOWED)

    for_layer = _cuts_for(panels.width / (2 * memory))
    for_power = jnp.ceil(_cuts_for(excess) / jnp.minimum(cutting.power, 1.5))
    cuts = jnp.where(panels.is_at_anchor, jnp.maximum(for_layer, for_power), for_layer)
    cuts = jnp.clip(cuts, 0, jnp.minimum(_cuts_for(most_pieces), _MOST_PIECES))
    is_graded = (panels.is_at_anchor | (index == mesh.count - 1)) & (cuts >= 1)
    even = jnp.where((excess > _QUARTERED_FROM) & (most_pieces >= 4), 4, 2)
    pieces = jnp.where(is_cut, jnp.where(is_graded, cuts + 1, even), 1)
    grading = jnp.where(is_graded, jnp.where(panels.is_at_anchor, _GRADING, -_GRADING), 1)

    # Each odd panel may join the one before it.
    joined_width = jnp.roll(panels.width, 1) + panels.width
    is_idle = jnp.maximum(excess, jnp.roll(excess, 1)) < _JOINED_BELOW
    joins = cutting.coarsens & is_idle & (index % 2 == 1) & ~panels.is_at_anchor
    joins &= joined_width <= 1.001 * cutting.widest
    pieces = jnp.where(joins, 0, pieces).astype(jnp.int32)
    return mesh.cut(pieces, grading.astype(scheme.dtype)), is_cut.any()


def _cuts_for(ratio: Array) -> Array:
    """The geometric cuts that make a panel narrower by up to this ratio."""
    return jnp.floor(jnp.log(ratio) / -jnp.log(_GRADING))


def halved_if_few(mesh: Panels, most: Array) -> Panels:
    """With its widest panels halved, if it uses under a quarter of the `most`."""
    pieces = jnp.where(mesh.all.width > mesh.masked(mesh.all.width).max() / 2, 2, 1)
    pieces = jnp.where(4 * mesh.count <= most, pieces, 1).astype(jnp.int32)
    return mesh.cut(pieces, jnp.ones_like(mesh.all.width))


def transferred(scheme: PanelScheme, old: Panels, solved: Unknowns, new: Panels) -> Unknowns:
    """`solved`, interpolated from the `old` mesh to the `new` one as a start for Newton.

    F goes along, although the step does not depend on it: a small step has little rounding.
    """
    nodes = scheme.points.nodes(scheme.dtype)

    def fill(_: None, panel: Panel) -> tuple[None, Trajectory]:
        index, x = jax.vmap(old.locate, (None, 0))(panel.anchor, panel.offset + nodes * panel.width)
        both = jnp.concatenate([solved.states[index], solved.rates[index][:, None]], axis=1)
        both = scheme.points.interpolate(jnp.moveaxis(both, 0, -2), jnp.clip(x, 0, 1))
        return None, Trajectory(both[:-1], both[-1])

    return Unknowns(solved.free, *scan_panels(fill, None, new.all, new.count)[1])
