"""Turn what was found into a solution on Gauss-Radau panels, as a user's result holds it."""

import dataclasses

from jax import Array

from .._panels import Curve, Panels
from .._problem import PanelSolution
from .._results import PanelValues
from .._support.derivatives import constant, differentiable_if
from .._support.status import succeeded
from .derivative import with_derivative
from .linear import LinearSolver
from .residual import MeshEquations, SpanProblem
from .task import Found


def on_panels(
    problem: SpanProblem, solver: LinearSolver, found: Found, rtol: Array, degree: int
) -> PanelSolution:
    """Differentiable in the `problem`. `degree` is no lower than that of the mesh."""
    x = with_derivative(problem, solver, found, rtol)
    problem = differentiable_if(succeeded(found.status), problem)
    t0 = problem.equation.t0
    t1 = problem.equation.t1
    equations = MeshEquations.untabulated(problem, found.mesh)
    mesh = equations.mesh
    initial = equations.y0(x), *equations.initial_values(x.free)[1:]

    panels = Panels.between(t0, mesh.edges * (t1 - t0))
    power = constant(problem.leading_power)
    jumps = equations.jumps(x)
    curve = Curve.of(panels, mesh.points, power, initial[0], x.y.swapaxes(0, 1), jumps)
    density = problem.with_parameters(x.density).swapaxes(0, 1)
    rates = mesh.points.to_radau(density, degree)
    values = PanelValues.of(panels, curve.at_radau_points(degree), rates, t0, t1)
    if jumps is not None:
        values = dataclasses.replace(values, jumps=jumps)
    return PanelSolution(
        initial, values, found.status, found.error, panels.count, found.record, found.conditions
    )
