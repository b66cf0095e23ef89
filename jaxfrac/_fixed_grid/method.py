"""`Method`, for any discretisation whose points are known in advance."""

import copy
from collections.abc import Callable
from typing import Any, Self

from .._discretisation import Initial
from .._problem import Method, Problem, Scan, Search
from .._results import ShootingSolution, Solution, SomeSolution
from .._shooting import Secant
from .._support.inputs import Inputs
from .grid import Grid
from .marching import march_on_grid
from .shooting import scan_on_grid, shoot


class GridMethod(Method, Grid):
    """Its settings are static: each new one compiles once."""

    default_rule = Secant()

    def solve_initial(self, inputs: Inputs, problem: Problem, initial: Initial) -> Solution:
        return self.run(march_on_grid, problem, initial, inputs.valid)

    def solve_boundary(self, inputs: Inputs, problem: Problem, search: Search) -> ShootingSolution:
        return self.run(shoot, problem, search, inputs.valid)

    def find_solutions(
        self, inputs: Inputs, problem: Problem, search: Search, scan: Scan
    ) -> ShootingSolution:
        return self.run(scan_on_grid, problem, search, scan, inputs.valid)

    def run(
        self, program: Callable[..., SomeSolution], problem: Problem, *data: Any
    ) -> SomeSolution:
        """A method may do more here than call the program once."""
        return program(self, problem, *data)

    def _unchecked(self, **settings: Any) -> Self:
        """A copy with other settings, free of the limits that guard against a user's slip."""
        changed = copy.copy(self)
        vars(changed).update(settings)
        return changed
