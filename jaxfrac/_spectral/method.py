"""`Spectral`: its settings, and which meshes a call tries."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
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
    trimmed,
)
from .._results import ShootingSolution, Solution, SomeSolution
from .._shooting import Rule
from .._support.arrays import is_plain_call
from .._support.checks import check_count
from .._support.inputs import Inputs
from .._support.status import Status
from .._whole_span import most_nodes, panels_with_breaks, usual_panels
from .budget import MOST_UNKNOWNS, PanelBudget, check_room_for_breaks, first_that_suffices
from .programs import Meshes, iterate_boundary, iterate_initial

# Its tables grow as the square of the panels.
_MOST_PANELS = 64
_NO_MOVING_MESH = (
    "max_panels = {} counts the panels of the moving mesh, which needs adapt=True. Those of the "
    "shared mesh are set by panels."
)


class Spectral(Method, eqx.Module):
    r"""Solve to a tolerance by Newton's method on all nodes at once: success means accurate.

    In each component, the estimated error over the whole span is below
    $\mathrm{atol} + \mathrm{rtol} \cdot \max|y|$. A mild problem is solved on a mesh that its batch
    shares, at the price of a fixed grid. One with layers, fast waves or a strong nonlinearity needs
    `adapt=True`. It takes no shots: `shooting` must be None, and `shots` counts its iterations.

    Args:
        rtol: None is 1e-8, or 1e-4 in float32. It may be traced, as may `atol`.
        atol: None adds only room for rounding, so that rescaling `y` rescales the answer.
        panels: the shared mesh's equal panels, up to 64. The first is cut further toward t0. They
            have 12 points, and 16 in the check that gives the result (float32: 6 and 8). None is 4
            (float32: 8). Without `adapt`, a plain call doubles that as needed, up to 16 (32).
        resolution: a pulse of `f` that is wider than this part of the span counts in the error.
            None is 1e-4 in a plain call, and 0.003 in a traced one.
        adapt: if true, a problem that the shared mesh does not solve gets a mesh of its own, whose
            edges move. That takes a dense matrix, with 20 unknowns (float32: 12) for each panel and
            real component. More than 8,192 are refused. None means true for a call with
            `integrals`, `delays`, a variable order, an order of 0, or a kind other than Caputo's
            and its changes of variable, which only that mesh serves.
        max_panels: of the moving mesh. None is 24 under `jit`, `vmap` or `grad`. A plain call
            doubles those as needed, up to `max_panels` or 8,192 unknowns, or with None to 4,096.
            With None, each break adds 8 panels, up to 48 in all or 2 for each if that is more.
            Delays bring breaks, and an integral with an order of 0 adds 4 panels.
        breaks: times at which `f` jumps or has a kink. Both meshes put an edge on each, and cut
            the panel after it further. They may be traced, and differentiated.

    Examples:
        >>> sol = jf.solve_bvp(lambda t, y: -y, 2, (0, 1), (0, 1), method=jf.Spectral(rtol=1e-10))
        >>> print(f"{sol.dy0:.10f}", sol.error < 1e-10)
        1.1883951058 True
        >>> method = jf.Spectral(adapt=True)
        >>> layered = jf.solve_bvp(lambda t, y: 1e4 * y, 1.5, (0, 1), (1, 2), method=method)
        >>> print(f"{layered.dy0:.5f}")
        -464.15888
    """

    rtol: Any
    atol: Any
    panels: int | None = eqx.field(static=True)
    resolution: Any = None
    adapt: bool | None = eqx.field(static=True, default=None)
    max_panels: int | None = eqx.field(static=True, default=None)
    breaks: Any = ()
    always_estimates = True
    features = frozenset(
        {
            "integrals",
            "an order of 0",
            "delays",
            "delays in a boundary problem",
            "a variable order",
            "a variable order in a boundary problem",
            "RiemannLiouville",
            "Hilfer",
            "Tempered",
            "Riesz",
            "TwoSided",
            "a kind for each component",
        }
    )

    def __init__(
        self,
        rtol: Any = None,
        atol: Any = None,
        panels: int | None = None,
        resolution: Any = None,
        adapt: bool | None = None,
        max_panels: int | None = None,
        breaks: Any = (),
    ) -> None:
        self.breaks = check_breaks(breaks)
        self.rtol, self.atol = check_tolerances(rtol, atol)
        self.resolution = check_resolution(resolution)
        self.panels = None if panels is None else check_count("panels", panels, _MOST_PANELS)
        if not isinstance(adapt, bool | np.bool_ | None):
            raise TypeError(
                f"adapt must be True, False or None, got {adapt!r}. It chooses the program, so it "
                "cannot be traced."
            )
        self.adapt = None if adapt is None else bool(adapt)
        if max_panels is not None:
            max_panels = check_count("max_panels", max_panels, MOST_UNKNOWNS, least=2)
            if adapt is not None and not adapt:
                raise ValueError(_NO_MOVING_MESH.format(max_panels))
            check_room_for_breaks(max_panels, len(self.breaks))
        self.max_panels = max_panels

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
        self, program: Callable[..., SomeSolution], inputs: Inputs, problem: Problem, data: object
    ) -> SomeSolution:
        goal = goal_of(self, inputs, problem, data)

        def solve(meshes: Meshes) -> SomeSolution:
            return program(meshes, problem, data, goal, inputs.valid)

        if not self._adapts(problem):
            attempts = map(Meshes, self._shared_panels(problem))
            return trimmed(first_that_suffices(solve, attempts, Status.UNRESOLVED))

        shared = self._shared_panels(problem)[0] if problem.is_plain else None
        if not is_plain_call(problem, data, goal, inputs.valid):
            return solve(Meshes(shared, self._budget(problem).when_traced()))

        # A plain call sees each result, so a mild one compiles no dense solve.
        counts = self._budget(problem).in_turn()
        if shared is not None:
            solution = solve(Meshes(shared, has_fallback=True))
            if np.asarray(solution.status) == Status.SUCCESS:
                return trimmed(solution)
        on_own_mesh = (Meshes(None, panels) for panels in counts)
        return trimmed(first_that_suffices(solve, on_own_mesh))

    def _adapts(self, problem: Problem) -> bool:
        """Also raises if the settings do not suit the problem."""
        if self.adapt is False and not problem.is_plain:
            raise ValueError(
                "integrals, delays, a variable order, an order of 0 and the other kinds of "
                "derivative need Spectral's moving mesh. Leave out adapt=False."
            )
        adapts = bool(self.adapt) or not problem.is_plain
        if self.max_panels is not None and not adapts:
            raise ValueError(_NO_MOVING_MESH.format(self.max_panels))
        return adapts

    def _budget(self, problem: Problem) -> PanelBudget:
        return PanelBudget(problem, len(self.breaks), self.max_panels)

    def _shared_panels(self, problem: Problem) -> list[int]:
        """The counts of equal panels that a plain call tries in turn."""
        dtype = problem.t0.dtype
        usual = usual_panels(dtype)
        counts = [self.panels] if self.panels else [usual, 2 * usual, 4 * usual]
        if not (breaks := len(self.breaks)):
            return counts
        nodes = [most_nodes(panels_with_breaks(x, breaks, False, dtype), dtype) for x in counts]
        if nodes[0] > MOST_UNKNOWNS:
            raise ValueError(
                f"With {breaks:,} breaks, Spectral's mesh has up to {nodes[0]:,} nodes, and its "
                f"weights allow {MOST_UNKNOWNS:,}. List fewer, lower panels, or pass "
                "method=jaxfrac.Adaptive()."
            )
        return [x for x, own in zip(counts, nodes, strict=True) if own <= MOST_UNKNOWNS]


def goal_of(method: Spectral, inputs: Inputs, problem: Problem, data: object) -> Goal:
    """The `method`'s tolerances, checked against a call with these `data`."""
    settings = method.rtol, method.atol, method.resolution, method.breaks
    return read_goal(inputs, problem, data, *settings)
