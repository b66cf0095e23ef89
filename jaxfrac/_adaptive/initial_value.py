"""An initial value problem: one march for each attempt."""

import jax.numpy as jnp

from .._panels import march
from .attempt import Attempt, Solver, Task


class ByMarching(Solver):
    def attempt(self, task: Task) -> Attempt:
        free = task.previous.solved.free
        y0, *derivatives = self.closure.initial_values(free)
        initial = jnp.where(task.wanted, y0, jnp.nan), *derivatives
        mesh, solved, _, status = march(task.scheme, free, initial, task.steering)
        return Attempt(mesh, solved, status, task.previous.notes)
