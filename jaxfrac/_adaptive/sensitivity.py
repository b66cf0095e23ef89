"""Refine a solution's mesh until it also resolves the derivative, which can be rougher than y.

At an equilibrium, or in an amplitude that is zero, y shows nothing of what its derivative does. So
a differentiated solve follows one direction of its inputs. Each pass solves the linearised
equations for that derivative, and cuts the panels that miss it. The same solve corrects y.
That removes what a search left of its residual, which would pass for a derivative in the order or a
rate where the true one is zero.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation, Trajectory
from .._linearised import Discretised, PanelSystem, replay
from .._local_error import LocalError, defects_at, edge_defects, find_jump, local_error, with_pulses
from .._march import Events
from .._panels import Curve, Panel, Panels, PanelScheme, Points, Unknowns, scan_panels
from .._problem import Bounded, Given, Goal, Samples, balanced_direction
from .._support.arrays import all_finite, never_zero, select
from .._support.derivatives import directional
from .._support.loops import recompute_if, repeat_while
from .._support.probes import Probe, when_differentiated
from .._support.status import Status, fail_unless, first_failure, succeeded
from .parts import in_parts
from .refinement import cut_worst, transferred
from .solver import MeshSolution

# Of rtol, for each panel's own error. The derivative may be off by 100 rtol, after all panels.
_LOCAL_TOLERANCE = 2
# So much more is let pass after a cut, where further cuts would mostly chase rounding, and at an
# anchor, where the error is the interpolant's and does not last.
_LENIENCY = 6
# A pass finds one jump in the derivative's forcing, or gains two digits at a kink.
_MOST_PASSES = 64
_BY_THE_LOGARITHM = 0.8
_NEGLIGIBLE = 1 / 16  # of the tolerance
_WEIGHED_AT = 256  # nodes
_LARGE_WEIGHED_AT = 32


class _Inputs(NamedTuple):
    equation: Equation
    conditions: Any  # the initial values, or a boundary
    breaks: Array

    def system(self, points: Points, mesh: Panels, events: Events | None) -> PanelSystem:
        closure = (
            Given(self.conditions)
            if isinstance(self.conditions, tuple)
            else Bounded(self.conditions)
        )
        return Discretised(self.equation, closure, self.breaks, points, mesh, events).system()


def resolving_derivative(
    equation: Equation, closure: Given | Bounded, goal: Goal, points: Points, found: MeshSolution
) -> MeshSolution:
    """`found`. But where it is differentiated, on a mesh that resolves that, or with a status."""
    capacity = found.mesh.capacity  # a rule outlives the trace, so it must not close over `found`

    def refine(inputs: _Inputs, probe: Probe, goal: Goal, points: Points, *given: Any) -> Any:
        def run(inputs: _Inputs, goal: Goal, points: Points, events: Any, *rest: Any) -> Any:
            wanted, (mesh, solved, _) = rest
            sizes = never_zero(inputs.system(points, mesh, events).curve(solved).size)
            return _Passes(inputs, probe, goal, points, events, sizes).run(mesh, solved, wanted)

        return in_parts(run, capacity, inputs.equation)(inputs, goal, points, *given)

    inputs = _Inputs(
        equation, closure.initial if isinstance(closure, Given) else closure.boundary, goal.breaks
    )
    start = found.mesh, found.solved, jnp.bool(True)
    given = goal, points, found.events, succeeded(found.status), start
    mesh, solved, resolved = when_differentiated(refine, inputs, *given)
    status = first_failure(found.status, fail_unless(resolved, Status.ROUGH_DERIVATIVE))
    return found._replace(mesh=mesh, solved=solved, status=status)


@dataclasses.dataclass
class _Passes:
    inputs: _Inputs
    probe: Probe
    goal: Goal
    points: Points
    events: Events | None
    sizes: Array  # of y

    def run(self, mesh: Panels, solved: Unknowns, wanted: Array) -> tuple[Panels, Unknowns, Array]:
        """Where that fails, the solution stays as it was."""
        zero = jnp.zeros_like(self.goal.rtol)
        (_, resolved), bulk = repeat_while(
            self._pass, (zero, jnp.bool(False)), (mesh, solved), wanted
        )
        return *select(resolved, bulk, (mesh, solved)), resolved | ~wanted

    def _pass(self, now: tuple[Array, Array], bulk: tuple[Panels, Unknowns], going: Array) -> Any:
        mesh, solved = bulk
        passes = now[0] + 1
        live = mesh._replace(count=jnp.where(going, mesh.count, 0))
        system = self.inputs.system(self.points, live, self.events)
        # An input that acts only briefly gets its true weight once the mesh shows it.
        samples = _samples(system.scheme, mesh, solved)
        direction, share = balanced_direction(
            self.probe, self.inputs, samples, solved.free, self.sizes
        )
        change = directional(
            lambda moved: moved.system(self.points, live, self.events), self.inputs, direction
        )
        allowed = self.goal.atol + self.goal.rtol * self.sizes
        step, derivative, change = _linearised(system, change, solved, _NEGLIGIBLE * allowed)

        errors, tolerances, suspects = self._measure(system, change, solved, derivative, share)
        excess = errors.excess(tolerances).max(axis=-1)
        memory = errors.memory.min(axis=-1)
        length = system.scheme.equation.length
        # The derivative in the order holds t^alpha log t, which no panel's interpolant does.
        power = _BY_THE_LOGARITHM * system.scheme.equation.alpha.min()
        finer, was_cut = cut_worst(system.scheme, live, excess, memory, length, False, power)
        clues = suspects, solved.states[..., 0], errors, tolerances
        suspect, state, local, tolerance = jax.tree.map(lambda x: x[excess.argmax()], clues)
        of_change = _differentiated(system.scheme, change.scheme)
        jump = find_jump(of_change, suspect, state, local, tolerance, was_cut)
        finer = recompute_if(~jnp.isnan(jump), lambda: live.with_kink_at(jump), finer)
        small = (abs(step.states[:, 0]) <= allowed[:, None]).all()
        settled = (passes == 1) | small
        lenient = (passes > 1) | mesh.all.is_at_anchor
        resolved = (excess <= jnp.where(lenient, _LENIENCY, 1)).all() & settled
        going_on = (
            going
            & ~resolved
            & (was_cut | ~settled)
            & (finer.count <= mesh.capacity)
            & (passes < _MOST_PASSES)
        )

        corrected = jax.tree.map(jnp.add, solved, step)
        moved = transferred(
            system.scheme,
            mesh,
            corrected,
            finer._replace(count=jnp.where(going_on, finer.count, 0)),
        )
        return (
            (passes, resolved),
            select(going_on, (finer, moved), (mesh, select(going & small, corrected, solved))),
            going_on,
        )

    def _measure(
        self,
        system: PanelSystem,
        change: PanelSystem,
        solved: Unknowns,
        derivative: Unknowns,
        share: Array,
    ) -> tuple[LocalError, Array, Panel]:
        """Each panel's error in the derivative, what is allowed, and where to look for a jump."""
        scheme = system.scheme
        mesh = system.mesh

        def at_start(own: PanelSystem, x: Unknowns) -> Any:
            return own.closure.initial_values(x.free), own.curve(x).starts

        initial, starts = jax.jvp(at_start, (system, solved), (change, derivative))[1]
        curve = Curve(mesh, scheme.points, scheme.equation.alpha, derivative.states[:, 0], starts)
        largest = (curve.size / self.sizes).max()
        size = self.sizes * largest
        # Where the derivative grows, so does an early error. It is held to the size so far.
        so_far = jax.lax.cummax((abs(derivative.states[:, 0]) / self.sizes[:, None]).max((1, 2)))
        allowed = _LOCAL_TOLERANCE * self.goal.rtol / share * jnp.clip(so_far, 1, largest)

        def measure(_: None, inputs: Any) -> Any:
            panel, d_panel, y, own, start, tolerance = inputs
            at_edges = jax.jvp(edge_defects, (scheme, panel, y), (change.scheme, d_panel, own))[1]
            local = local_error(scheme, panel, own, start, initial, size, (y.states, at_edges))

            def defects(places: Array) -> Array:
                at_places = functools.partial(defects_at, places=places)
                return jax.jvp(at_places, (scheme, panel, y), (change.scheme, d_panel, own))[1]

            tolerance *= self.sizes
            local, suspect = with_pulses(
                scheme, panel, defects, local, tolerance, self.goal.resolution, mesh.count > 0
            )
            return None, (local, tolerance, suspect)

        inputs = (
            mesh.all,
            change.mesh.all,
            Trajectory(*solved[1:]),
            Trajectory(*derivative[1:]),
            curve.starts,
            allowed,
        )
        return scan_panels(measure, None, inputs, mesh.count)[1]


def _linearised(
    system: PanelSystem, change: PanelSystem, solved: Unknowns, allowed: Array
) -> tuple[Unknowns, Unknowns, PanelSystem]:
    """Newton's step from `solved`, the derivative, and `change` with the motion of any events.

    A march skips steps within `allowed`.
    """
    if system.scheme.equation.is_only_marched:
        (_, corrected), (change, derivative) = jax.jvp(
            lambda moved: replay(moved, solved, allowed), (system,), (change,)
        )
        steps = (system.mesh.masked(a - b) for a, b in zip(corrected[1:], solved[1:], strict=True))
        return Unknowns(solved.free, *steps), derivative, change
    defects, source = jax.jvp(lambda moved: moved.defects(solved), (system,), (change,))
    # Free values mix the march's columns, so a NaN would spoil the step, and y on every later mesh.
    finite = all_finite(source) | (len(solved.free) == 0)
    right = jax.tree.map(lambda a, b: jnp.stack([a, jnp.where(finite, b, 0)]), defects, source)
    both = system.corrections(solved, right).change
    derivative = jax.tree.map(lambda x: jnp.where(finite, x[1], jnp.nan), both)
    return jax.tree.map(lambda x: x[0], both), derivative, change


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
