"""`Spectral`: its settings, and how many panels a call takes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._problem import (
    Method,
    Problem,
    Scan,
    Search,
    check_resolution,
    check_tolerances,
    read_goal,
    trimmed,
)
from .._results import ShootingSolution, Solution, SomeSolution
from .._shooting import Rule
from .._support.arrays import is_traced
from .._support.checks import check_count
from .._support.inputs import Inputs
from .._support.status import Status
from .._volterra import Initial
from .mesh import usual_panels
from .programs import iterate_boundary, iterate_initial

# Its tables grow as the square of the panels.
_MOST_PANELS = 64


class Spectral(Method, eqx.Module):
    r"""The guarantee of `Adaptive` at the price of a fixed grid, for mild problems.

    Success means that in each component the estimated error over the whole span is below
    $\mathrm{atol} + \mathrm{rtol} \cdot \max|y|$. It iterates on all nodes at once, on meshes that
    a batch shares. A layer, a jump, a resonance or a long span makes it fail, and needs `Adaptive`.
    It takes no shots: `shooting` must be None, and `shots` counts its iterations.

    Args:
        rtol: None is 1e-8, or 1e-4 in float32. It may be traced, as may `atol`.
        atol: None adds only room for rounding, so that rescaling `y` rescales the answer.
        panels: the equal panels of 16 points (float32: 8), up to 64. The first is cut further
            toward t0. None is 4 (float32: 8) under `jit`, `vmap` or `grad`, and a plain call
            doubles that as needed, up to 16 (32).
        resolution: a pulse of `f` that is wider than this part of the span makes it fail. None is
            1e-4 in a plain call, and 0.003 in a traced one.

    Examples:
        >>> sol = jf.solve_bvp(lambda t, y: -y, 2, (0, 1), (0, 1), method=jf.Spectral(rtol=1e-10))
        >>> print(f"{sol.dy0:.10f}", sol.error < 1e-10)
        1.1883951058 True
    """

    rtol: Any
    atol: Any
    panels: int | None = eqx.field(static=True)
    resolution: Any = None
    always_estimates = True

    def __init__(
        self, rtol: Any = None, atol: Any = None, panels: int | None = None, resolution: Any = None
    ) -> None:
        self.rtol, self.atol = check_tolerances(rtol, atol)
        self.resolution = check_resolution(resolution)
        self.panels = None if panels is None else check_count("panels", panels, _MOST_PANELS)

    def check_rule(self, rule: Rule | None) -> None:
        if rule is not None:
            raise ValueError(
                f"Spectral takes no shots, so shooting must be None, got {rule!r}. For that rule, "
                "pass method=jaxfrac.Adaptive()."
            )

    def solve_initial(self, inputs: Inputs, problem: Problem, initial: Initial) -> Solution:
        return self._with_enough_panels(iterate_initial, inputs, problem, initial)

    def solve_boundary(self, inputs: Inputs, problem: Problem, search: Search) -> ShootingSolution:
        return self._with_enough_panels(iterate_boundary, inputs, problem, search)

    def find_solutions(
        self, inputs: Inputs, problem: Problem, search: Search, scan: Scan
    ) -> ShootingSolution:
        raise ValueError(
            "find_solutions scans single shots, and Spectral takes none. Pass "
            "method=jaxfrac.Adaptive(), or call solve_bvp with a guess for each branch."
        )

    def _with_enough_panels(
        self, program: Callable[..., SomeSolution], inputs: Inputs, problem: Problem, data: Any
    ) -> SomeSolution:
        goal = read_goal(inputs, problem, data, self.rtol, self.atol, self.resolution)
        usual = usual_panels(inputs.dtype)
        for panels in [self.panels] if self.panels else [usual, 2 * usual, 4 * usual]:
            solution = program(panels, problem, data, goal, inputs.valid)
            if is_traced(solution) or np.asarray(solution.status) != Status.UNRESOLVED:
                break
        return trimmed(solution)
