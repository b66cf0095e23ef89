"""From the unknowns of a solve to what a result holds, with derivatives attached."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._panels import (
    Closure,
    Curve,
    Panel,
    Panels,
    PanelScheme,
    Points,
    System,
    Unknowns,
    time_rounding,
)
from .._problem import Goal
from .._results import PanelValues
from .._support.arrays import epsilon, select
from .._support.derivatives import constant, differentiable_if, replayed
from .._support.status import succeeded
from .._volterra import Equation, Initial, data_or_zero, equation_or_trivial
from .solver import MeshSolution


def on_panels(
    equation: Equation, closure: Closure, points: Points, breaks: Array, attempt: MeshSolution
) -> tuple[Initial, PanelValues]:
    """The solution in `attempt`, differentiable in the equation, the closure and the breaks.

    The derivative solves the linearised equations on the same mesh, by the same stable march as
    Newton's method. Differentiating a shot would lose it in a layer.
    """

    def describe(alpha: Array, closure: Closure, points: Points, mesh: Panels, x: Unknowns) -> Any:
        initial = closure.initial_values(x.free)
        values = Curve.of(mesh, points, alpha, initial[0], x.states[:, 0]).at_radau_points()
        values, rates = mesh.repeating_last((values, points.to_radau(x.rates)))
        return initial, mesh.all, values, rates

    def replay(given: Any) -> Any:
        equation, closure, points, breaks, mesh, solved = given
        mesh = mesh.moving_with(equation.t0, equation.t1, breaks)
        solved = System(PanelScheme.of(equation, points), mesh, closure).with_derivative(solved)
        return describe(equation.alpha, closure, points, mesh, solved)

    success, span = succeeded(attempt.status), (equation.t0, equation.t1)
    mesh = attempt.mesh._replace(all=attempt.mesh.repeating_last(attempt.mesh.all))
    found = describe(*constant((equation.alpha, closure)), points, mesh, attempt.solved)

    # A failed member is differentiated as the trivial problem on one panel.
    equation = equation_or_trivial(success, equation)
    t0, length = constant((equation.t0, equation.length))
    whole = Panels(Panel(t0, 0 * t0, length), jnp.int32(1))
    closure = _TrivialUnless(differentiable_if(success, closure), success)
    solved = data_or_zero(success, attempt.solved)
    breaks = jnp.where(success, breaks, t0)
    given = equation, closure, points, breaks, select(success, mesh, whole), solved
    initial, panels, values, rates = differentiable_if(success, replayed(replay, given, found))
    return initial, PanelValues.of(Panels(panels, mesh.count), values, rates, *span)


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


def tabulate(
    equation: Equation, solution: PanelValues, y0: Array, goal: Goal
) -> tuple[Array, Array, Array]:
    """The t and y to show, and the time up to which there is a solution.

    They are the nodes, but not those so near a jump that rounding their time would spoil them.
    The first at t1 is then repeated. If the solution stops short, the last is t1 with a y of NaN.
    """
    (panels, count), values = solution.mesh, solution.values
    capacity, _, degree = values.shape
    nodes, index = Points(degree, gauss=False).nodes(values.dtype), jnp.arange(capacity)
    times = panels.anchor[:, None] + (panels.offset[:, None] + nodes * panels.width[:, None])
    last = jnp.maximum(count - 1, 0)
    end = constant(times[last, -1])
    complete = (count > 0) & (end >= equation.t1 - 4 * epsilon(end) * (abs(end) + equation.length))

    starts = jnp.concatenate([y0[None], values[:-1, :, -1]])
    at_anchor = starts[lax.cummax(jnp.where(panels.is_singular, index, 0))]
    first = panels.offset + nodes[0] * panels.width
    blur = time_rounding(panels.anchor[:, None], first[:, None], values[..., 0] - at_anchor)
    size = abs(values).max(axis=(0, 2))
    sharp = (blur <= (goal.atol + goal.rtol * size) / 4).all(axis=-1)
    distinct = nodes[0] * panels.width > 2 * epsilon(end) * (abs(panels.anchor) + panels.offset)
    shown = (index < count) & ((sharp & distinct) | (index == last))
    slots = jnp.where(shown, jnp.cumsum(shown) - 1, capacity)
    source = jnp.full(capacity, last).at[slots].set(index.astype(last.dtype), mode="drop")

    points = degree * shown.sum()
    place = jnp.arange(1 + capacity * degree)
    t = jnp.append(equation.t0, times[source])
    y = jnp.concatenate([y0[None], values[source].mT.reshape(-1, len(y0))])
    t = jnp.where(place >= points + ~complete, equation.t1, t)
    y = jnp.where((place > points)[:, None], jnp.where(complete, values[last, :, -1], jnp.nan), y)
    reached = jnp.where(complete, jnp.inf, jnp.where(count > 0, end, constant(equation.t0)))
    return t, y, reached
