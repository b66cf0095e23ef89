"""Start with a program that has no Newton iteration. Most problems never need the full one."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from .._arguments import Problem
from .._results import SomeSolution
from .._support.status import Status


def lean_first(solve: Callable[[Problem], SomeSolution], problem: Problem) -> SomeSolution:
    """`solve(problem)`, from the lean program if every step of every shot succeeded in it."""
    if not problem.is_plain_call:
        return solve(problem)
    solution = solve(dataclasses.replace(problem, lean=True))
    failed = int(solution.status) in (Status.NON_FINITE, Status.STEP_FAILED)
    failed |= any(np.isnan(x).any() for x in jax.tree.leaves(getattr(solution, "residuals", 0)))
    return solve(problem) if failed else solution
