"""The right side of a derivative on panels: how the defects change with the inputs.

Only the integrals of F make that reach across panels, and they depend on few numbers: the order,
and the times that the mesh moves with. So their partial derivatives are found forwards, as plain
data, and reverse mode has one march to take backwards.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import Equation, Trajectory
from .._march import Events
from .._panels import History, Panel, Panels, PanelScheme, Points, Unknowns
from .._support.derivatives import constant, directional, jacobian, replayed
from .system import Closure, PanelSystem


class Discretised(NamedTuple):
    """A problem on a mesh that stretches with its span and its breaks."""

    equation: Equation
    closure: Closure
    breaks: Array
    points: Points
    mesh: Panels
    events: Events | None = None

    def system(self) -> PanelSystem:
        mesh = self.mesh.moving_with(self.equation.t0, self.equation.t1, self.breaks)
        return PanelSystem(
            PanelScheme.of(self.equation, self.points), mesh, self.closure, self.events
        )


def change_of_defects(problem: Discretised, solved: Unknowns, change: Discretised) -> Unknowns:
    if problem.equation.kind is not None:  # its integrals depend on more numbers
        return directional(lambda moved: moved.system().defects(solved, True), problem, change)
    right = directional(lambda moved: _local_defects(moved.system(), solved), problem, change)
    return right._replace(states=right.states + _change_of_integrals(problem, solved, change))


def _local_defects(system: PanelSystem, solved: Unknowns) -> Unknowns:
    """The terms of the defects that the inputs move, apart from the integrals."""
    scheme = system.scheme
    initial = system.closure.initial_values(solved.free)

    def step(_: None, inputs: tuple[Panel, Array]) -> tuple[None, Trajectory]:
        panel, states = inputs
        rates = scheme.block(panel, states).rates(states)
        return None, Trajectory(scheme.taylor_terms(panel, initial), rates)

    return Unknowns(-system.conditions(solved), *system.along(step, None, (solved.states,), True))


def _change_of_integrals(
    problem: Discretised, solved: Unknowns, change: Discretised
) -> Array | int:
    """Of I^alpha F for a fixed F, as the order and the times of the mesh move."""
    equation = problem.equation
    d_equation = change.equation
    d_times = {"t0": d_equation.t0, "t1": d_equation.t1, "breaks": change.breaks}
    changes = {name: x for name, x in d_times.items() if x is not None and x.size}
    if d_equation.alpha is not None or d_equation.lower_orders is not None:
        changes["alpha"] = directional(lambda moved: moved.integral_orders, equation, d_equation)
    if not changes:
        return 0
    # Each integral feels only its own order, so one shift of all of them serves.
    sizes = {name: 1 if name == "alpha" else x.size for name, x in changes.items()}

    def partials(given: tuple[Discretised, Array], differentiable: bool = True) -> Array:
        def integrals(shifts: Array) -> Array:
            named = dict(zip(sizes, lax.split(shifts, list(sizes.values())), strict=True))
            return _integrals(_shifted(given[0], named).system(), given[1], differentiable)

        return jacobian(integrals, jnp.zeros(sum(sizes.values()), solved.rates.dtype))

    given = problem, solved.rates
    found = replayed(partials, given, partials(constant(given), differentiable=False))
    parts = lax.split(found, list(sizes.values()), found.ndim - 1)
    pairs = zip(changes.items(), parts, strict=True)
    return sum((x * (d[..., None] if name == "alpha" else d)).sum(-1) for (name, d), x in pairs)


def _shifted(problem: Discretised, shifts: dict[str, Array]) -> Discretised:
    equation = problem.equation
    moved = {k: getattr(equation, k) + x[0] for k, x in shifts.items() if k != "breaks"}
    breaks = problem.breaks + shifts.get("breaks", 0)
    return problem._replace(equation=dataclasses.replace(equation, **moved), breaks=breaks)


def _integrals(system: PanelSystem, rates: Array, differentiable: bool) -> Array:
    scheme = system.scheme

    def step(history: History, inputs: tuple[Panel, Array]) -> tuple[History, Array]:
        panel, on_panel = inputs
        past, history_after = scheme.enter(panel, history)
        return history_after(on_panel), scheme.block(panel, past).states(on_panel)

    return system.along(step, scheme.empty_history(), (rates,), differentiable)
