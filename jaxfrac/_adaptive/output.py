"""From the unknowns of a solve to its values on the panels, with derivatives attached."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation, Initial, data_or_zero, equation_or_trivial
from .._linearised import Closure, Discretised
from .._march import Events
from .._panels import Curve, Panel, Panels, PanelScheme, Points, Unknowns
from .._results import PanelValues
from .._support.arrays import select
from .._support.derivatives import constant, differentiable_if, replayed
from .._support.probes import nan_derivative_if
from .._support.status import has_derivative, succeeded
from .solver import MeshSolution


def on_panels(
    equation: Equation, closure: Closure, points: Points, breaks: Array, attempt: MeshSolution
) -> tuple[Initial, PanelValues]:
    """The solution in `attempt`, differentiable in the equation, the closure and the breaks.

    The derivative solves the linearised equations on the same mesh, by the same stable march as
    Newton's method. Differentiating a shot would lose it in a layer.
    """

    def describe(system: Any, x: Unknowns) -> Any:
        equation, closure, points, mesh, events = system
        initial = closure.initial_values(x.free)
        kind = equation.kind
        y0 = equation.start(initial)
        rates = x.rates if kind is None else kind.integrand(x)
        jumps = None if events is None else events.at_left_edges(mesh)
        curve = Curve.of(mesh, points, equation.leading_power, y0, x.states[:, 0], jumps)
        values, rates = mesh.repeating_last((curve.at_radau_points(), points.to_radau(rates)))
        return mesh.all, jumps, initial, values, rates, events and events.times

    def replay(given: Any) -> Any:
        problem, solved = given
        moved, solved = problem.with_derivative(solved)
        parts = problem.equation, problem.closure, problem.points, moved.mesh, moved.events
        return describe(parts, solved)

    success = succeeded(attempt.status)
    span = equation.t0, equation.t1
    rough = has_derivative(attempt.status) & ~success
    inputs = equation, closure, breaks
    mesh = attempt.mesh._replace(all=attempt.mesh.repeating_last(attempt.mesh.all))
    found = describe((*constant((equation, closure)), points, mesh, attempt.events), attempt.solved)

    # A failed member is differentiated as the trivial problem on one panel.
    equation = equation_or_trivial(success, equation)
    t0, length = constant((equation.t0, equation.length))
    whole = Panels(Panel(t0, 0 * t0, length), jnp.int32(1))
    closure = _TrivialUnless(differentiable_if(success, closure), success)
    solved = data_or_zero(success, attempt.solved)
    breaks = jnp.where(success, breaks, t0)
    mesh_or_one = select(success, mesh, whole)
    events = attempt.events
    if events is not None:
        events = select(success, events, Events.none(equation.event, equation.components, t0.dtype))
    given = Discretised(equation, closure, breaks, points, mesh_or_one, events), solved
    panels, jumps, *rest = differentiable_if(success, replayed(replay, given, found))
    initial, values, rates, times = nan_derivative_if(rough, inputs, tuple(rest))
    on_mesh = PanelValues.of(Panels(panels, mesh.count), values, rates, *span)
    indices = attempt.events and attempt.events.indices
    return initial, dataclasses.replace(
        on_mesh, jumps=jumps, event_times=times, event_indices=indices
    )


class _TrivialUnless(Closure):
    """`closure` while `on`. Otherwise the free values are zero, and no derivative passes."""

    closure: Closure
    on: Array

    def initial_values(self, free: Array) -> Initial:
        return data_or_zero(self.on, self.closure.initial_values(differentiable_if(self.on, free)))

    def residual(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Array:
        residual = self.closure.residual(*differentiable_if(self.on, (scheme, curve, solved)))
        return jnp.where(self.on, residual, solved.free)

    def free_scale(self, size: Array, length: Array) -> Array:
        return self.closure.free_scale(size, length)
