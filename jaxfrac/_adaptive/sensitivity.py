"""Refine a solution's mesh until it also resolves the derivative, which can be rougher than y.

At an equilibrium, or in an amplitude that is zero, y shows nothing of what its derivative does. So
a differentiated solve follows one direction dq of its inputs, in passes. With R the defects of the
collocation equations, each pass solves

    R'(x) dx = -(dR/dq) dq        and        R'(x) step = -R(x),

measures the local error of dx as a march does that of y, and cuts the panels that miss it. The step
corrects y. That removes what a search left of its residual, which would pass for a derivative in
the order or a rate where the true one is zero.

So under `grad` the values can differ from those of a plain solve, within the tolerance. The
derivative that a user gets is attached afterwards, in `output.py`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary
from .._discretisation import Equation, Initial, Trajectory
from .._linearised import Discretised, PanelSystem, replay
from .._local_error import (
    Clues,
    LocalError,
    Underlying,
    defects_at,
    edge_defects,
    find_jump,
    local_error,
    with_pulses,
)
from .._march import Events
from .._panels import Curve, Panel, Panels, PanelScheme, Points, Unknowns, scan_panels
from .._problem import Bounded, Given, Goal, Samples, balanced_direction
from .._support.arrays import all_finite, never_zero, select
from .._support.derivatives import directional
from .._support.loops import recompute_if, repeat_while
from .._support.probes import Probe, when_differentiated
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._whole_span import Cutting, OnPanels, cut_worst, transferred
from .parts import in_parts
from .solver import MeshSolution

# Of rtol, for each panel's own error. The derivative may be off by 100 rtol, after all panels.
_LOCAL_TOLERANCE = 2
# So much more is let pass after a cut, where further cuts would mostly chase rounding, and at an
# anchor, where the error is the interpolant's and does not last.
_LENIENCY = 6
# A pass finds only one jump in the derivative's forcing. This allows for some thirty of them, each
# with one more pass to cut the panels beside it.
_MOST_PASSES = 64
# The derivative in the order holds t^alpha log t. Its error at an anchor falls as the width to
# about this part of alpha.
_BY_THE_LOGARITHM = 0.8
_NEGLIGIBLE = 1 / 16  # of the tolerance. A march skips a Newton step that is smaller.
# The inputs are weighed against each other at so many nodes.
_WEIGHED_AT = 256
_LARGE_WEIGHED_AT = 32


class _Inputs(NamedTuple):
    """All that can move."""

    equation: Equation
    conditions: Initial | Boundary
    breaks: Array

    def system(self, points: Points, mesh: Panels, events: Events | None) -> PanelSystem:
        conditions = self.conditions
        closure = Given(conditions) if isinstance(conditions, tuple) else Bounded(conditions)
        return Discretised(self.equation, closure, self.breaks, points, mesh, events).system()


class _Setting(NamedTuple):
    """What no pass changes."""

    goal: Goal
    points: Points
    events: Events | None


class _Refined(NamedTuple):
    mesh: Panels
    solved: Unknowns
    is_resolved: Array


class _Progress(NamedTuple):
    passes: Array
    is_resolved: Array


class _Linearised(NamedTuple):
    """Newton's `step`, and the `derivative` of the unknowns for the `change` of the system."""

    step: Unknowns
    derivative: Unknowns
    change: PanelSystem


class _Measured(NamedTuple):
    """For each panel: the derivative's error, what is allowed, and where to look for a jump."""

    local: LocalError
    allowed: Array
    suspect: Panel


def resolving_derivative(
    equation: Equation, closure: Given | Bounded, goal: Goal, points: Points, found: MeshSolution
) -> MeshSolution:
    """`found`. But where it is differentiated, on a mesh that resolves that, or with a status."""
    capacity = found.mesh.capacity  # a rule outlives the trace, so it must not close over `found`

    def refine(
        inputs: _Inputs, probe: Probe, setting: _Setting, wanted: Array, start: _Refined
    ) -> _Refined:
        def run(inputs: _Inputs, setting: _Setting, wanted: Array, start: _Refined) -> _Refined:
            system = inputs.system(setting.points, start.mesh, setting.events)
            sizes = never_zero(system.curve(start.solved).size)
            return _Passes(inputs, probe, *setting, sizes).run(start.mesh, start.solved, wanted)

        return in_parts(run, capacity, inputs.equation)(inputs, setting, wanted, start)

    conditions = closure.initial if isinstance(closure, Given) else closure.boundary
    inputs = _Inputs(equation, conditions, goal.breaks)
    setting = _Setting(goal, points, found.events)
    start = _Refined(found.mesh, found.solved, jnp.bool(True))
    refined = when_differentiated(refine, inputs, setting, succeeded(found.status), start)
    status = first_failure(found.status, fail_unless(refined.is_resolved, Status.ROUGH_DERIVATIVE))
    return found._replace(mesh=refined.mesh, solved=refined.solved, status=status)


@dataclasses.dataclass
class _Passes:
    inputs: _Inputs
    probe: Probe
    goal: Goal
    points: Points
    events: Events | None
    sizes: Array  # of y

    def run(self, mesh: Panels, solved: Unknowns, wanted: Array) -> _Refined:
        """Where that fails, the solution stays as it was."""
        start = OnPanels(mesh, solved)
        first = _Progress(jnp.zeros_like(self.goal.rtol), jnp.bool(False))
        last, refined = repeat_while(self._pass, first, start, wanted)
        return _Refined(*select(last.is_resolved, refined, start), last.is_resolved | ~wanted)

    def _pass(
        self, progress: _Progress, current: OnPanels, going: Array
    ) -> tuple[_Progress, OnPanels, Array]:
        mesh, solved = current
        passes = progress.passes + 1
        live = mesh._replace(count=jnp.where(going, mesh.count, 0))
        system_of = functools.partial(
            _Inputs.system, points=self.points, mesh=live, events=self.events
        )
        system = system_of(self.inputs)
        # An input that acts only briefly gets its true weight once the mesh shows it.
        samples = _samples(system.scheme, mesh, solved)
        direction, share = balanced_direction(
            self.probe, self.inputs, samples, solved.free, self.sizes
        )
        change = directional(system_of, self.inputs, direction)
        allowed = self.goal.allowed(self.sizes)
        linear = _linearised(system, change, solved, _NEGLIGIBLE * allowed)

        measured = self._measure(system, solved, linear, share)
        excess = measured.local.excess(measured.allowed).max(axis=-1)
        finer, was_cut = _finer_mesh(system, solved, linear.change, measured, excess)

        is_small_step = (abs(linear.step.states[:, 0]) <= allowed[:, None]).all()
        is_settled = (passes == 1) | is_small_step
        is_lenient = (passes > 1) | mesh.all.is_at_anchor
        is_resolved = (excess <= jnp.where(is_lenient, _LENIENCY, 1)).all() & is_settled
        can_improve = was_cut | ~is_settled
        fits = finer.count <= mesh.capacity
        goes_on = going & ~is_resolved & can_improve & fits & (passes < _MOST_PASSES)

        corrected = solved.plus(linear.step)
        to_fill = finer._replace(count=jnp.where(goes_on, finer.count, 0))
        moved = OnPanels(finer, transferred(system.scheme, mesh, corrected, to_fill))
        kept = OnPanels(mesh, select(going & is_small_step, corrected, solved))
        return _Progress(passes, is_resolved), select(goes_on, moved, kept), goes_on

    def _measure(
        self, system: PanelSystem, solved: Unknowns, linear: _Linearised, share: Array
    ) -> _Measured:
        """`share` is the most that one input moves y by along the direction, as a part of its size.

        It is small where all act through a small difference in y, whose own error then limits them.
        """
        scheme = system.scheme
        mesh = system.mesh
        _, derivative, change = linear

        def at_starts(own: PanelSystem, x: Unknowns) -> tuple[Initial, Array]:
            return own.closure.initial_values(x.free), own.curve(x).starts

        initial, starts = jax.jvp(at_starts, (system, solved), (change, derivative))[1]
        curve = Curve(mesh, scheme.points, scheme.equation.alpha, derivative.states[:, 0], starts)
        largest = (curve.size / self.sizes).max()
        size = self.sizes * largest
        # Where the derivative grows, so does an early error. It is held to the size so far.
        so_far = jax.lax.cummax((abs(derivative.states[:, 0]) / self.sizes[:, None]).max((1, 2)))
        rtols = _LOCAL_TOLERANCE * self.goal.rtol / share * jnp.clip(so_far, 1, largest)

        def measure(
            _: None, inputs: tuple[Panel, Panel, Trajectory, Trajectory, Array, Array]
        ) -> tuple[None, _Measured]:
            panel, of_panel, y, of_y, start, rtol = inputs
            point = scheme, panel, y
            direction = change.scheme, of_panel, of_y
            about = Underlying(y.states, jax.jvp(edge_defects, point, direction)[1])
            local = local_error(scheme, panel, of_y, start, initial, size, about)

            def defects(places: Array) -> Array:
                return jax.jvp(functools.partial(defects_at, places=places), point, direction)[1]

            allowed = rtol * self.sizes
            local, suspect = with_pulses(
                scheme, panel, defects, local, allowed, self.goal.resolution, mesh.count > 0
            )
            return None, _Measured(local, allowed, suspect)

        inputs = (
            mesh.all,
            change.mesh.all,
            solved.trajectory,
            derivative.trajectory,
            curve.starts,
            rtols,
        )
        return scan_panels(measure, None, inputs, mesh.count)[1]


def _finer_mesh(
    system: PanelSystem, solved: Unknowns, change: PanelSystem, measured: _Measured, excess: Array
) -> tuple[Panels, Array]:
    """With its worst panels cut, or an edge where the forcing jumps. Also whether any was cut."""
    scheme = system.scheme
    memory = measured.local.memory.min(axis=-1)
    power = _BY_THE_LOGARITHM * scheme.equation.alpha.min()
    cutting = Cutting(widest=scheme.equation.length, coarsens=False, power=power)
    finer, was_cut = cut_worst(scheme, system.mesh, excess, memory, cutting)

    worst, state = jax.tree.map(lambda x: x[excess.argmax()], (measured, solved.states[..., 0]))
    forcing = _differentiated(scheme, change.scheme)
    jump = find_jump(forcing, Clues(worst.suspect, state, worst.local, worst.allowed), was_cut)
    return recompute_if(~jnp.isnan(jump), lambda: system.mesh.with_kink_at(jump), finer), was_cut


def _linearised(
    system: PanelSystem, change: PanelSystem, solved: Unknowns, negligible: Array
) -> _Linearised:
    """The `change` that comes back has the motion of any events too."""
    if system.scheme.equation.is_only_marched:
        (_, corrected), (change, derivative) = jax.jvp(
            lambda moved: replay(moved, solved, negligible), (system,), (change,)
        )
        step = jax.tree.map(
            lambda new, old: system.mesh.masked(new - old), corrected.trajectory, solved.trajectory
        )
        return _Linearised(Unknowns(solved.free, *step), derivative, change)

    defects, forcing = jax.jvp(lambda moved: moved.defects(solved), (system,), (change,))
    # Free values mix the march's columns, so a NaN would spoil the step, and y on every later mesh.
    is_harmless = all_finite(forcing) | (len(solved.free) == 0)
    right = jax.tree.map(
        lambda a, b: jnp.stack([a, jnp.where(is_harmless, b, 0)]), defects, forcing
    )
    # As in the derivative that the user gets, an infinite df/du stays so, and fails the check.
    both = system.corrections(solved, right, exact=True).change
    step = jax.tree.map(lambda x: x[0], both)
    derivative = jax.tree.map(lambda x: jnp.where(is_harmless, x[1], jnp.nan), both)
    return _Linearised(step, derivative, change)


def _differentiated(scheme: PanelScheme, change: PanelScheme) -> PanelScheme:
    """With the change of f in the place of f."""

    def field(t: Array, state: Array) -> Array:
        return jax.jvp(lambda f: f(t, state), (scheme.equation.field,), (change.equation.field,))[1]

    return dataclasses.replace(scheme, equation=dataclasses.replace(scheme.equation, field=field))


def _samples(scheme: PanelScheme, mesh: Panels, solved: Unknowns) -> Samples:
    """Nodes at equal steps in their number, so that they crowd where the panels do."""
    degree = scheme.points.degree
    length = scheme.equation.length
    count = _WEIGHED_AT if scheme.equation.coupling is None else _LARGE_WEIGHED_AT
    stride = (mesh.count * degree).astype(scheme.dtype) / count
    index, node = jnp.divmod((jnp.arange(count) * stride).astype(jnp.int32), degree)
    panels = mesh.at(index)
    fractions = scheme.elapsed(panels, scheme.points.nodes(scheme.dtype)[node]) / length
    states = jnp.moveaxis(solved.states[index, :, :, node], 0, -1)
    return Samples(fractions, panels.width / length * stride / degree, states)
