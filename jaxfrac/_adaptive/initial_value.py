"""An initial value problem: one march for each attempt."""

import jax.numpy as jnp
from jax import Array

from .._panels import PanelScheme, march
from .._problem import Goal
from .._volterra import Equation, Initial
from .closures import Given
from .control import CheckedSolution, control, points_for
from .estimate import capacity_for
from .solver import MeshRequest, MeshSolution, Solver, unsolved


class ByMarching(Solver):
    def solve(self, request: MeshRequest) -> MeshSolution:
        free = request.previous.solved.free
        y0, *derivatives = self.closure.initial_values(free)
        initial = jnp.where(request.wanted, y0, jnp.nan), *derivatives
        mesh, solved, _, status = march(request.scheme, free, initial, request.steering)
        return MeshSolution(mesh, solved, status, request.previous.search)


def by_marching(
    panels: int, equation: Equation, initial: Initial, goal: Goal, wanted: Array
) -> CheckedSolution:
    scheme = PanelScheme.of(equation, points_for(equation, False))
    blank = unsolved(scheme, jnp.zeros(0, scheme.dtype), capacity_for(panels), 1)
    return control(ByMarching(Given(initial)), scheme, goal, panels, blank, wanted)
