"""An initial value problem: one march for each attempt."""

import jax.numpy as jnp
from jax import Array

from .._panels import PanelScheme, march
from .._problem import Goal
from .._volterra import Equation, Initial
from .attempt import Attempt, Solver, Task, no_attempt
from .closures import Given
from .control import Outcome, control, points_for
from .estimate import capacity_for


class ByMarching(Solver):
    def attempt(self, task: Task) -> Attempt:
        free = task.previous.solved.free
        y0, *derivatives = self.closure.initial_values(free)
        initial = jnp.where(task.wanted, y0, jnp.nan), *derivatives
        mesh, solved, _, status = march(task.scheme, free, initial, task.steering)
        return Attempt(mesh, solved, status, task.previous.notes)


def by_marching(
    panels: int, equation: Equation, initial: Initial, goal: Goal, wanted: Array
) -> Outcome:
    scheme = PanelScheme.of(equation, points_for(equation, False))
    blank = no_attempt(scheme, jnp.zeros(0, scheme.dtype), capacity_for(panels), 1)
    return control(ByMarching(Given(initial)), scheme, goal, panels, blank, wanted)
