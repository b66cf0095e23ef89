"""Let a plain call that names no method check its grid, by solving again with longer steps.

The second solve needs no program of its own. It runs that of the first on a longer span, with f
switched off after t1 and the conditions applied there. It has just under half as many steps in the
span: with exactly half, both grids would sample some fast forcings alike.

A second search starts at the values that the first has found. So it cannot tell whether the
conditions fix those. Where they may not, both searches are repeated from a little aside.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Equation, Field
from .._fixed_grid import Scheme, scan_on_grid
from .._problem import Problem, Search, Searcher
from .._results import ShootingSolution, Solution, SomeSolution
from .._shooting import Start
from .._support.arrays import select
from .._support.layout import Layout
from .._support.status import AccuracyWarning, Status, warn
from .lean_march import LeanScheme
from .uniform import Quadrature, UniformMethod

_NOTICEABLE = 1e-3
_ASIDE = 1e-2  # of the solution's size
# A change of the initial values that fades by this factor along the span is weakly held at its end.
_FADING = 30


class _ZeroAfter(eqx.Module):
    field: Field
    t1: Array
    slack: Any

    def __call__(self, t: Array, states: Array) -> Array:
        rates = self.field(jnp.minimum(t, self.t1), states)
        return jnp.where(t <= self.t1 + self.slack, rates, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class _Stretched(UniformMethod):
    """`method`, of whose steps only the first `used` lie in the user's span.

    If it `restarts`, a search begins at the `initial` values, as `_initial_rows` lays them out.
    """

    used: Any
    restarts: Any
    initial: Any
    steps: int = dataclasses.field(metadata={"static": True})
    method: UniformMethod = dataclasses.field(metadata={"static": True})
    lean: bool = dataclasses.field(metadata={"static": True})
    differentiable = False

    @property
    def end(self) -> Array:
        return self.used

    def start(self, shooter: Searcher, valid: Array) -> Start:
        free = shooter.boundary.free_of(tuple(self.initial[: shooter.equation.derivatives + 1]))
        return select(self.restarts, shooter.start(free, valid), super().start(shooter, valid))

    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        return self.method.quadrature(equation, order)

    def discretise(self, equation: Equation) -> Scheme:
        return LeanScheme.of(self, equation) if self.lean else super().discretise(equation)


@dataclasses.dataclass
class _Call:
    """`program(method, problem, *data)`, on any number of steps up to the method's."""

    method: UniformMethod
    program: Callable[..., Any]
    problem: Problem
    data: tuple[Any, ...]

    @property
    def coarse_steps(self) -> int:
        return self.method.steps // 2 - 1

    def solve(self, steps: int, initial: np.ndarray | None = None) -> Any:
        """Most problems never need Newton's method, so the program without it goes first."""
        problem = self.problem
        method = self.method
        length: Any = problem.t1 - problem.t0
        field = _ZeroAfter(problem.field, problem.t1, 1e-3 * length)
        end = problem.t1 + (method.steps / steps - 1) * length
        longer = dataclasses.replace(problem, field=field, t1=end)
        zeros = np.zeros((4, problem.components), problem.t0.dtype)
        for lean in [False] if self.program is scan_on_grid else [True, False]:
            grid = _Stretched(
                used=np.int32(steps),
                restarts=np.bool(initial is not None),
                initial=zeros if initial is None else initial,
                steps=method.steps,
                method=method,
                lean=lean,
            )
            solution = self.program(grid, longer, *self.data)
            if not (lean and _has_failed_step(solution)):
                break
        return solution

    def with_tighter_tol(self) -> "_Call":
        search: Search = self.data[0]
        if search.tol is not None:
            search = dataclasses.replace(search, tol=_NOTICEABLE * search.tol)
        return dataclasses.replace(self, data=(search, *self.data[1:]))


class _Difference(NamedTuple):
    """Of two solutions, as a part of their size: at each coarse point, and in the slope at t0."""

    at_points: np.ndarray
    in_slope: float

    @property
    def fades(self) -> bool:
        later = self.at_points[len(self.at_points) // 2 :].max()
        return max(self.at_points[0], self.in_slope) > _FADING * later


def solve_and_check(
    method: UniformMethod, program: Callable[..., SomeSolution], problem: Problem, *data: Any
) -> SomeSolution:
    """`program(method, problem, *data)`, for concrete inputs. Its own estimate saves the check."""
    call = _Call(method, program, problem, data)
    solution = (
        program(method, problem, *data) if problem.estimate_error else call.solve(method.steps)
    )
    if _successes(solution).any() and (finding := _finding(call, solution)):
        advice = (
            " Pass method=jaxfrac.Adaptive() to solve to a tolerance. Naming any method turns this "
            "check off."
        )
        warn(finding + advice, AccuracyWarning)
    return solution


def _finding(call: _Call, fine: Solution) -> str:
    """What is wrong with the solution, if anything is."""
    problem = call.problem
    success = _successes(fine)
    y, rise = _flat(problem, fine, success)
    size = abs(y).max(axis=1, keepdims=True)
    # A component that is zero throughout still carries the rounding of the others.
    size = np.maximum(size, 1e4 * np.finfo(y.dtype).eps * size.max() + np.finfo(y.dtype).tiny)
    if problem.estimate_error:
        return _too_coarse(call, np.max(np.asarray(fine.error)[success] / size.max(axis=(1, 2))))

    is_search = isinstance(fine, ShootingSolution) and not success.ndim
    coarse = call.solve(call.coarse_steps, _initial_rows(problem, fine) if is_search else None)
    if not np.array_equal(success, _successes(coarse)):
        return _too_coarse(call, np.inf)
    difference = _difference(call, fine, coarse, size)
    richardson = np.max([difference.at_points.max(), difference.in_slope]) / 3
    # An oscillation that is faster than both grids is damped by both alike, in the first step.
    bend = abs(y[:, 1:2] - y[:, :1] - rise / call.method.steps) / size
    bend = np.where((np.ravel(problem.alpha) > 1) & (bend > 0.25), bend, 0)
    if finding := _too_coarse(call, max(richardson, bend.max())):
        return finding
    if is_search and (int(coarse.shots) == 1 or difference.fades):
        return _finding_from_aside(call.with_tighter_tol(), fine, coarse, size)
    return ""


def _finding_from_aside(call: _Call, fine: Any, coarse: Any, size: np.ndarray) -> str:
    """A search from aside must come back, and both grids must feel about the same change."""
    problem = call.problem
    found = _initial_rows(call.problem, fine)
    sizes = np.append(size, abs(found[0, problem.layout.size :]))
    length = np.asarray(problem.t1 - problem.t0)
    aside = found + _ASIDE * sizes / length ** np.arange(4, dtype=length.dtype)[:, None]

    again = call.solve(call.method.steps, aside)
    y, other = (_flat(problem, x, np.asarray(True))[0] for x in (fine, again))
    if (distance := (abs(other - y) / size).max()) > _NOTICEABLE:
        return (
            "The conditions hardly determine the solution: they are also met by one that differs "
            f"by {distance:.0e} of its size."
        )
    if int(coarse.shots) == 1:  # the grids agree exactly, so there is no error to misjudge
        return ""
    on_fine = _residuals(again)[0] - _residuals(fine)[-1]
    on_coarse = _residuals(call.solve(call.coarse_steps, aside))[0] - _residuals(coarse)[0]
    larger = max(abs(on_fine).max(), abs(on_coarse).max())
    return _too_coarse(call, np.inf) if abs(on_fine - on_coarse).max() > larger / 4 else ""


def _has_failed_step(solution: Solution) -> bool:
    failed = int(solution.status) in (Status.NON_FINITE, Status.STEP_FAILED)
    return failed or any(
        np.isnan(x).any() for x in jax.tree.leaves(getattr(solution, "residuals", 0))
    )


def _successes(solution: Solution) -> np.ndarray:
    """In NumPy, since JAX would compile a program for the comparison."""
    return np.asarray(solution.status) == Status.SUCCESS


def _initial_rows(problem: Problem, solution: Any) -> np.ndarray:
    """The initial values as four rows, with the unknowns."""
    rows = np.zeros((4, problem.components), problem.t0.dtype)
    for row, value in zip(rows, solution._flat_initial(), strict=False):
        row[: problem.layout.size] = value
    if problem.unknowns is not None:
        rows[0, problem.layout.size :] = problem.unknowns.flatten(solution.unknowns)
    return rows


def _residuals(solution: Any) -> np.ndarray:
    """With axes (shot, condition)."""
    return Layout.of(solution.residuals, 1).flatten(solution.residuals, 1)


def _flat(problem: Problem, solution: Solution, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """y, and y'(t0) times the span, with axes (chosen solution, point, component)."""
    y = problem.layout.flatten(solution.y, chosen.ndim + 1)[chosen]
    return y, solution._flat_initial()[1][chosen][:, None] * (problem.t1 - problem.t0)


def _difference(call: _Call, fine: Solution, coarse: Solution, size: np.ndarray) -> _Difference:
    y, rise = _flat(call.problem, fine, _successes(fine))
    rough, rough_rise = _flat(call.problem, coarse, _successes(fine))
    steps = call.method.steps
    places = np.linspace(0, steps, call.coarse_steps + 1)
    before = np.minimum(places.astype(int), steps - 1)
    between = y[:, before] + (places - before)[:, None] * (y[:, before + 1] - y[:, before])
    at_points = (abs(between - rough[:, : len(places)]) / size).max(axis=(0, 2))
    return _Difference(at_points, (abs(rise - rough_rise) / np.maximum(size, abs(rise))).max())


def _too_coarse(call: _Call, error: float) -> str:
    if error <= _NOTICEABLE:
        return ""
    finding = (
        f"the error is estimated at {error:.0e} of the solution's size"
        if np.isfinite(error)
        else "a solve on another grid behaves differently, so the error has no estimate"
    )
    return (
        f"The default grid of {call.method.steps} steps is too coarse for this problem: {finding}."
    )
