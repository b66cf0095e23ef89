"""Attach its derivative to a solution on the fine mesh."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary
from .._panels import Panels
from .._problem import PanelSolution
from .._results import PanelValues
from .._support.derivatives import differentiable_if, implicit, replayed
from .._support.probes import Probe, nan_derivative_if, when_differentiated
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Equation, data_or_zero, zero_unless
from .equations import Equations, NodalValues
from .linearised import Inputs, Linearised, Point, order_derivative
from .sensitivity import is_resolved
from .solve import CheckedIterate, WholeSpan


def on_panels(task: WholeSpan, inputs: Inputs, found: CheckedIterate) -> PanelSolution:
    """The solution, differentiable in the equation and the conditions.

    Where it is differentiated, the status also says whether the mesh resolves the derivative.
    """

    def check(
        inputs: Inputs, probe: Probe, point: Point, x: Array, gain: Array, resolution: Any, _: Any
    ) -> Any:
        point = point._replace(in_order=order_derivative(point.equations, x))
        resolved = is_resolved(Linearised(inputs, point, x), probe, gain, task.samples, resolution)
        return resolved | ~point.success, point.in_order

    success, unknown = succeeded(found.status), jax.tree.map(lambda x: x * jnp.nan, found.integrals)
    point = Point(found.equations, found.integrals, unknown, found.sizes, task.goal.rtol, success)
    resolved, in_order = when_differentiated(
        check, inputs, point, found.x, found.gain, task.goal.resolution, (jnp.bool(True), unknown)
    )

    # A failed member is differentiated as D^alpha y = 0 with zero data.
    success &= resolved
    equation, conditions = zero_unless(success, inputs[0]), differentiable_if(success, inputs[1])
    given = (equation, conditions), point._replace(in_order=in_order, success=success)
    x, values = nan_derivative_if(
        ~resolved, inputs, implicit(_tangent, given, (found.x, found.values))
    )

    t0, t1, y = *differentiable_if(success, (equation.t0, equation.t1)), values.states[0]
    initial = (
        conditions.initial_values(values.free) if isinstance(conditions, Boundary) else conditions
    )
    mesh = Panels.between(t0, jnp.asarray(found.equations.level.edges, x.dtype) * (t1 - t0))
    on_nodes = PanelValues.of(
        mesh, y.swapaxes(0, 1), found.equations.split(x)[1].swapaxes(0, 1), t0, t1
    )
    status = first_failure(found.status, fail_unless(resolved, Status.ROUGH_DERIVATIVE))
    return PanelSolution(
        initial, on_nodes, status, found.error, mesh.count, found.record, found.values.residual
    )


def _tangent(given: tuple[Inputs, Point], solution: tuple[Array, NodalValues], change: Any) -> Any:
    (inputs, point), x = given, data_or_zero(given[1].success, solution[0])

    def again(moved: tuple[Equation, Array]) -> Any:
        """Only a higher derivative needs to know how these were made."""
        equations = Equations.on(point.equations.level, moved[0], inputs[1], None)
        integrals = equations.integrals(equations.split(moved[1])[1])
        return (
            equations.weights,
            equations.slope_weights,
            integrals,
            order_derivative(equations, moved[1]),
        )

    old = point.equations
    chord, known = data_or_zero(point.success, (old.chord, (point.integrals, point.in_order)))
    parts: Any = replayed(again, (inputs[0], x), (old.weights, old.slope_weights, *known))
    equations = Equations(*inputs, chord, *parts[:2])
    sizes = jnp.where(point.success, point.sizes, 1)
    point = Point(equations, parts[2], parts[3], sizes, point.rtol, point.success)
    return Linearised(inputs, point, x).respond(change[0])
