"""`Method`, for any discretisation whose points are known in advance."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, Self

from .._problem import BoundaryData, Method, Problem, Scan, Settings
from .._results import ShootingSolution, Solution, SomeSolution
from .._shooting import Secant
from .._support.inputs import Inputs
from .._volterra import Initial
from .grid import Grid
from .marching import march_on_grid
from .shooting import scan_on_grid, shoot


class GridMethod(Method, Grid):
    """Its settings are static: each new one compiles once."""

    def solve_initial(
        self, inputs: Inputs, problem: Problem, initial: Initial, estimate_error: bool
    ) -> Solution:
        return self.run(
            march_on_grid, problem, estimate_error, initial, inputs.valid, estimate_error
        )

    def solve_boundary(
        self, inputs: Inputs, problem: Problem, given: BoundaryData, settings: Settings
    ) -> ShootingSolution:
        return self.run(
            shoot, problem, settings.estimate_error, given, _ruled(settings), inputs.valid
        )

    def find_solutions(
        self, inputs: Inputs, problem: Problem, given: BoundaryData, settings: Settings, scan: Scan
    ) -> ShootingSolution:
        return self.run(
            scan_on_grid,
            problem,
            settings.estimate_error,
            given,
            _ruled(settings),
            scan,
            inputs.valid,
        )

    def run(
        self, program: Callable[..., SomeSolution], problem: Problem, estimates: bool, *data: Any
    ) -> SomeSolution:
        """Call a program, which `estimates` its error or does not. A method may do more here."""
        return program(self, problem, *data)

    def _unchecked(self, **settings: Any) -> Self:
        """A copy with other settings, free of the limits that guard against a user's slip."""
        changed = copy.copy(self)
        vars(changed).update(settings)
        return changed


def _ruled(settings: Settings) -> Settings:
    """So that None and `Secant()` share a program."""
    return dataclasses.replace(settings, rule=settings.rule or Secant())
