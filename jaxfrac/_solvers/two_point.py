"""Send a boundary or terminal value problem to the solver for its method and rule."""

import functools
from typing import Any

from .._arguments import BoundaryData, Problem, Settings
from .._results import ShootingSolution
from .._shooting import GlobalNewton
from .lean_first import lean_first
from .newton_on_grid import newton_on_grid
from .self_check import solve_and_check
from .shooter import shoot
from .to_tolerance import solve_boundary


def solve_two_point(
    problem: Problem, conditions: BoundaryData, settings: Settings, valid: Any
) -> ShootingSolution:
    if problem.goal is not None:
        return solve_boundary(problem, conditions, settings, valid)
    if isinstance(settings.rule, GlobalNewton):
        return newton_on_grid(problem, conditions, settings, valid)
    solve = functools.partial(lean_first, lambda p: shoot(p, conditions, settings, valid))
    return solve_and_check(solve, problem, settings.estimate_error, conditions, settings)
