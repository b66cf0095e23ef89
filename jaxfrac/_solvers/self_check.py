"""Let a plain call that names no method check its grid, by solving again with steps twice as long.

The second solve needs no program of its own. It runs that of the first on twice the span, with f
switched off after t1 and the conditions applied halfway.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._arguments import Problem, Stride
from .._methods import BDF2
from .._results import Solution, SomeSolution
from .._support.arrays import is_traced
from .._support.status import AccuracyWarning, Status, warn

DEFAULT_METHOD = BDF2()
_NOTICEABLE = 1e-3


def solve_and_check(
    solve: Callable[[Problem], SomeSolution], problem: Problem, estimates: bool, *data: Any
) -> SomeSolution:
    """`solve(problem)`. If that `estimates` its own error, no second solve is needed.

    `data` is all else that the solve depends on. Under an enclosing `jit` even a constant comes
    back traced.
    """
    if problem.method is not DEFAULT_METHOD or is_traced(problem, data, jax.device_put(0)):
        return solve(problem)
    zeros = np.zeros((4, problem.components), problem.t0.dtype)
    stride = None if estimates else Stride(np.int32(1), zeros)
    solution = solve(dataclasses.replace(problem, stride=stride))
    if not (success := _successes(solution)).any():
        return solution

    y = _flat(problem, solution)[0]
    size = abs(y).max(axis=1, keepdims=True)
    # A component that is zero throughout still carries the rounding of the others.
    size = np.maximum(size, 1e4 * np.finfo(y.dtype).eps * size.max() + np.finfo(y.dtype).tiny)
    if estimates:
        error = np.max(np.asarray(solution.error)[success] / size.max(axis=(1, 2)))
    else:
        found = zeros if success.ndim else _found_values(problem, solution)
        coarse = solve(dataclasses.replace(problem, stride=Stride(np.int32(2), found)))
        error = _relative_error(problem, solution, coarse, size)
    if not error <= _NOTICEABLE:
        warn(_message(error), AccuracyWarning)
    return solution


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


def _message(error: float) -> str:
    finding = (
        f"the error is estimated at {error:.0e} of the solution's size"
        if np.isfinite(error)
        else "a solve on another grid has a different outcome, so the error has no estimate"
    )
    return (
        f"The default grid of {DEFAULT_METHOD.steps} steps is too coarse for this problem: "
        f"{finding}. Pass method=jaxfrac.Adaptive() to solve to a tolerance. Naming any method "
        "turns this check off."
    )
