"""Let a plain call that names no method check its grid, by solving again with steps twice as long.

The second solve needs no program of its own. It runs that of the first on twice the span, with f
switched off after t1 and the conditions applied halfway.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fixed_grid import Scheme, scan_on_grid
from .._problem import Problem, Searcher
from .._results import Solution, SomeSolution
from .._shooting import Start
from .._support.arrays import select
from .._support.status import AccuracyWarning, Status, warn
from .._volterra import Equation, Field
from .lean_march import LeanScheme
from .uniform import Quadrature, UniformMethod

_NOTICEABLE = 1e-3


class _ZeroAfter(eqx.Module):
    field: Field
    t1: Array
    slack: Any

    def __call__(self, t: Array, states: Array) -> Array:
        rates = self.field(jnp.minimum(t, self.t1), states)
        return jnp.where(t <= self.t1 + self.slack, rates, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class _Strided(UniformMethod):
    """`method` on `stride` times the span. A second search starts at the values `found`."""

    stride: Any
    found: Any
    steps: int = dataclasses.field(metadata={"static": True})
    method: UniformMethod = dataclasses.field(metadata={"static": True})
    lean: bool = dataclasses.field(metadata={"static": True})
    differentiable = False

    @property
    def end(self) -> Array:
        return self.steps // self.stride

    def start(self, shooter: Searcher, valid: Array) -> Start:
        free = shooter.boundary.free_of(tuple(self.found[: shooter.equation.derivatives + 1]))
        return select(self.stride > 1, shooter.start(free, valid), super().start(shooter, valid))

    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        return self.method.quadrature(equation, order)

    def discretise(self, equation: Equation) -> Scheme:
        return LeanScheme.of(self, equation) if self.lean else super().discretise(equation)


def solve_and_check(
    method: UniformMethod, program: Callable[..., SomeSolution], problem: Problem, *data: Any
) -> SomeSolution:
    """`program(method, problem, *data)`, for concrete inputs. Its own estimate saves the check."""

    def solve(stride: int, found: np.ndarray) -> SomeSolution:
        """Most problems never need Newton's method, so the program without it goes first."""
        length: Any = problem.t1 - problem.t0
        field = _ZeroAfter(problem.field, problem.t1, 1e-3 * length)
        longer = dataclasses.replace(problem, field=field, t1=problem.t1 + (stride - 1) * length)
        same: Any = {"found": found, "steps": method.steps, "method": method}
        for lean in [False] if program is scan_on_grid else [True, False]:
            solution = program(_Strided(stride=np.int32(stride), lean=lean, **same), longer, *data)
            if not (lean and _has_failed_step(solution)):
                break
        return solution

    zeros = np.zeros((4, problem.components), problem.t0.dtype)
    solution = program(method, problem, *data) if problem.estimate_error else solve(1, zeros)
    if not (success := _successes(solution)).any():
        return solution

    y = _flat(problem, solution)[0]
    size = abs(y).max(axis=1, keepdims=True)
    # A component that is zero throughout still carries the rounding of the others.
    size = np.maximum(size, 1e4 * np.finfo(y.dtype).eps * size.max() + np.finfo(y.dtype).tiny)
    if problem.estimate_error:
        error = np.max(np.asarray(solution.error)[success] / size.max(axis=(1, 2)))
    else:
        found = zeros if success.ndim else _found_values(problem, solution)
        coarse = solve(2, found)
        error = _relative_error(problem, solution, coarse, size)
    if not error <= _NOTICEABLE:
        warn(_message(method.steps, error), AccuracyWarning)
    return solution


def _has_failed_step(solution: Solution) -> bool:
    failed = int(solution.status) in (Status.NON_FINITE, Status.STEP_FAILED)
    return failed or any(
        np.isnan(x).any() for x in jax.tree.leaves(getattr(solution, "residuals", 0))
    )


def _successes(solution: Solution) -> np.ndarray:
    """In NumPy, since JAX would compile a program for the comparison."""
    return np.asarray(solution.status) == Status.SUCCESS


def _found_values(problem: Problem, solution: Any) -> np.ndarray:
    """The initial values as four rows, with the unknowns."""
    rows = np.zeros((4, problem.components), problem.t0.dtype)
    for row, value in zip(rows, solution._flat_initial(), strict=False):
        row[: problem.layout.size] = value
    if problem.unknowns is not None:
        rows[0, problem.layout.size :] = problem.unknowns.flatten(solution.unknowns)
    return rows


def _flat(problem: Problem, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """y, and y'(t0) times the span, of the successes, with axes (solution, point, component)."""
    success = _successes(solution)
    y = problem.layout.flatten(solution.y, success.ndim + 1)[success]
    return y, solution._flat_initial()[1][success][:, None] * (problem.t1 - problem.t0)


def _relative_error(problem: Problem, fine: Solution, coarse: Solution, size: np.ndarray) -> float:
    if not np.array_equal(_successes(fine), _successes(coarse)):
        return np.inf
    (y, rise), (rough, rough_rise) = _flat(problem, fine), _flat(problem, coarse)
    rough = rough[:, : y.shape[1] // 2 + 1]
    in_slope = abs(rise - rough_rise) / np.maximum(size, abs(rise))
    richardson = max((abs(y[:, ::2] - rough) / size).max(), in_slope.max()) / 3

    # An oscillation that is faster than both grids is damped by both alike, in the first step.
    bend = abs(y[:, 1:2] - y[:, :1] - rise / (y.shape[1] - 1)) / size
    bend = np.where((np.ravel(problem.alpha) > 1) & (bend > 0.25), bend, 0)
    return max(richardson, bend.max())


def _message(steps: int, error: float) -> str:
    finding = (
        f"the error is estimated at {error:.0e} of the solution's size"
        if np.isfinite(error)
        else "a solve on another grid has a different outcome, so the error has no estimate"
    )
    return (
        f"The default grid of {steps} steps is too coarse for this problem: "
        f"{finding}. Pass method=jaxfrac.Adaptive() to solve to a tolerance. Naming any method "
        "turns this check off."
    )
