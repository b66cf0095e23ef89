"""`Adaptive`: its settings, and which program serves a call."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._discretisation import Initial
from .._problem import (
    Goal,
    Method,
    Problem,
    Scan,
    Search,
    check_breaks,
    check_resolution,
    check_tolerances,
    read_goal,
)
from .._results import ShootingSolution, Solution
from .._shooting import Newton, Secant
from .._support.arrays import is_plain_call
from .._support.checks import check_count
from .._support.inputs import Inputs
from .._support.memory import require_bytes
from .estimate import capacity_for
from .plain_call import route_by_route, with_enough_panels, with_reachable_rtol
from .programs import march_to_tolerance, scan_to_tolerance, search_to_tolerance

_MOST_PANELS = 2**20
# The capacities that a plain call tries in turn. A traced call has the first.
_INITIAL_PANELS: tuple[int, ...] = 256, 2048, 32768
_BOUNDARY_PANELS = 256, 2048, 8192
# Room for a panel is costly in a large system, so a plain call starts with less. So does a traced
# call with more components than this.
_FEW_PANELS = 64
_MANY_COMPONENTS = 1024
_PANELS_FOR_AN_EVENT = 16  # since y is singular after each reset


class Adaptive(Method, eqx.Module):
    r"""Solve to a tolerance on the global error: success means accurate.

    In each component, the estimated error over the whole span is below
    $\mathrm{atol} + \mathrm{rtol} \cdot \max|y|$. That includes the initial values that were found.
    `sol.error` holds the estimate, and a solve that cannot get there has a status that says why.

    It is collocation on panels of 16 points (float32: 8), whose widths each problem chooses.
    The estimate comes from solving again with every panel cut, or with events on a finer mesh of
    its own, and that solution is returned.
    A mild boundary problem is first tried in the way of `Spectral`.

    Args:
        rtol: None is 1e-8, or 1e-4 in float32. It may be traced, as may `atol` and `breaks`.
        atol: None adds only room for rounding, so that rescaling `y` rescales the answer.
        max_panels: the most panels, before they are halved. None is 256 under `jit`, `vmap` or
            `grad`, but 64 with over 1,024 components, and 16 for each of `max_events` with a
            reset. A plain call takes up to 32,768, or 8,192 in a boundary problem.
        breaks: times at which `f` jumps or has a kink. They save panels, and reveal a pulse that
            is too narrow to be sampled.
        resolution: no pulse of `f` that is wider than this part of the span is missed, and kinks
            are found. None is 1e-4 in a plain call. A traced call then samples only its nodes,
            which can be 0.006 apart.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 0.5, (0, 1e6), 1.0, method=jf.Adaptive(rtol=1e-10))
        >>> print(f"{sol(1e6):.10f}", sol.error < 1e-10)
        0.0005641893 True
    """

    rtol: Any
    atol: Any
    max_panels: int | None = eqx.field(static=True)
    breaks: Any
    resolution: Any = None
    always_estimates = True
    features = frozenset(
        {"RiemannLiouville", "Hilfer", "Tempered", "a variable order"}
        | {"jac_sparsity", "progress", "delays", "event"}
    )

    def __init__(
        self,
        rtol: Any = None,
        atol: Any = None,
        max_panels: int | None = None,
        breaks: Any = (),
        resolution: Any = None,
    ) -> None:
        self.rtol, self.atol = check_tolerances(rtol, atol)
        self.resolution = check_resolution(resolution)
        if max_panels is not None:
            max_panels = check_count("max_panels", max_panels, _MOST_PANELS)
        self.max_panels = max_panels
        self.breaks = check_breaks(breaks)

    def check_room(self, problem: Problem) -> None:
        if jax.sharding.get_abstract_mesh().axis_names:  # the devices may share the result
            return
        # y and F at the nodes, of which a panel has 8 at least.
        numbers = 2 * 8 * capacity_for(self.max_panels or _FEW_PANELS) * problem.components
        advice = f"The state has {problem.components:,} components. Use fewer, or lower max_panels."
        require_bytes(numbers * problem.t0.dtype.itemsize, advice)

    def solve_initial(self, inputs: Inputs, problem: Problem, initial: Initial) -> Solution:
        def solve(capacities: tuple[int, ...], goal: Goal) -> Solution:
            call = problem, initial, goal, inputs.valid
            return with_enough_panels(march_to_tolerance, capacities, *call)

        goal = self._goal(inputs, problem, initial)
        usual = _INITIAL_PANELS
        if problem.event is not None and not problem.event.is_terminal.all():
            resets = int(np.dot(problem.event.most, ~problem.event.is_terminal))
            least = min(_PANELS_FOR_AN_EVENT * resets, _MOST_PANELS)
            usual = max(least, usual[0]), *(x for x in usual[1:] if x > 2 * least)
        elif problem.coupling is not None and (
            problem.components > _MANY_COMPONENTS or is_plain_call(problem, initial, goal)
        ):
            usual = _FEW_PANELS, *usual
        return with_reachable_rtol(solve, self._capacities(usual), goal)

    def solve_boundary(self, inputs: Inputs, problem: Problem, search: Search) -> ShootingSolution:
        def solve(capacities: tuple[int, ...], goal: Goal) -> ShootingSolution:
            call = problem, search, goal, inputs.valid
            shots = np.int32(search.max_shots)
            if search.rule is None and is_plain_call(call):
                return route_by_route(capacities, *call)
            return with_enough_panels(search_to_tolerance, capacities, *call, shots)

        goal = self._goal(inputs, problem, search)
        solution = with_reachable_rtol(solve, self._capacities(_BOUNDARY_PANELS), goal)
        if isinstance(search.rule, Secant | Newton):
            return solution
        return dataclasses.replace(solution, _by_global_newton=True)

    def find_solutions(
        self, inputs: Inputs, problem: Problem, search: Search, scan: Scan
    ) -> ShootingSolution:
        call = problem, search, self._goal(inputs, problem, (search, scan)), scan, inputs.valid
        return with_enough_panels(scan_to_tolerance, self._capacities(_BOUNDARY_PANELS), *call)

    def _goal(self, inputs: Inputs, problem: Problem, data: Any) -> Goal:
        return read_goal(inputs, problem, data, self.rtol, self.atol, self.resolution, self.breaks)

    def _capacities(self, usual: tuple[int, ...]) -> tuple[int, ...]:
        return usual if self.max_panels is None else (self.max_panels,)
