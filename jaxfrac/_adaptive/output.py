"""From the unknowns of a solve to its values on the panels, with derivatives attached."""

import dataclasses
from typing import NamedTuple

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
from .._support.status import has_accurate_values, succeeded
from .._whole_span import with_derivative_on_panels
from .solver import MeshSolution


class _Outputs(NamedTuple):
    """`values` and `rates` are those at Radau's points."""

    panels: Panel
    jumps: Array | None
    initial: Initial
    values: Array
    rates: Array
    event_times: Array | None


def on_panels(
    equation: Equation, closure: Closure, points: Points, breaks: Array, attempt: MeshSolution
) -> tuple[Initial, PanelValues]:
    """The solution in `attempt`, differentiable in the equation, the closure and the breaks.

    The derivative solves the linearised equations on the same mesh, by the same stable march as
    Newton's method. Differentiating a shot would lose it in a layer.
    """
    mesh = attempt.mesh._replace(all=attempt.mesh.repeating_last(attempt.mesh.all))
    problem = Discretised(equation, closure, breaks, points, mesh, attempt.events)
    success = succeeded(attempt.status)
    found = _outputs(constant(problem), attempt.solved)
    harmless = _trivial_unless(success, problem), data_or_zero(success, attempt.solved)
    found = differentiable_if(success, replayed(_with_derivative, harmless, found))

    is_rough = has_accurate_values(attempt.status) & ~success
    of_solution = found.initial, found.values, found.rates, found.event_times
    inputs = equation, closure, breaks
    initial, values, rates, times = nan_derivative_if(is_rough, inputs, of_solution)
    on_mesh = PanelValues.of(
        Panels(found.panels, mesh.count), values, rates, equation.t0, equation.t1
    )
    indices = attempt.events and attempt.events.indices
    return initial, dataclasses.replace(
        on_mesh, jumps=found.jumps, event_times=times, event_indices=indices
    )


def _outputs(problem: Discretised, x: Unknowns) -> _Outputs:
    equation, closure, _, points, mesh, events = problem
    initial = closure.initial_values(x.free)
    y0 = equation.start(initial)
    rates = x.rates if equation.kind is None else equation.kind.integrand(x)
    jumps = None if events is None else events.at_left_edges(mesh)
    curve = Curve.of(mesh, points, equation.leading_power, y0, x.states[:, 0], jumps)
    values, rates = mesh.repeating_last((curve.at_radau_points(), points.to_radau(rates)))
    return _Outputs(mesh.all, jumps, initial, values, rates, events.times if events else None)


def _with_derivative(solution: tuple[Discretised, Unknowns]) -> _Outputs:
    problem, solved = solution
    moved, solved = with_derivative_on_panels(problem, solved)
    return _outputs(problem._replace(mesh=moved.mesh, events=moved.events), solved)


def _trivial_unless(success: Array, problem: Discretised) -> Discretised:
    """A failed member is differentiated as D^alpha y = 0 on one panel, which holds no NaN."""
    equation = equation_or_trivial(success, problem.equation)
    t0, length = constant((equation.t0, equation.length))
    one_panel = Panels(Panel(t0, 0 * t0, length), jnp.int32(1))
    no_events = Events.none(equation.event, equation.components, t0.dtype)
    return Discretised(
        equation=equation,
        closure=_TrivialUnless(differentiable_if(success, problem.closure), success),
        breaks=jnp.where(success, problem.breaks, t0),
        points=problem.points,
        mesh=select(success, problem.mesh, one_panel),
        events=select(success, problem.events, no_events),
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

    def residual_scale(
        self, scheme: PanelScheme, curve: Curve, solved: Unknowns, size: Array
    ) -> Array:
        return self.closure.residual_scale(scheme, curve, solved, size)

    def free_scale(self, size: Array, length: Array) -> Array:
        return self.closure.free_scale(size, length)
