"""Solve with `Adaptive`. A plain call compiles only the routes and the capacity that it needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._adaptive import FIRST_SHOTS, is_better
from .._arguments import BoundaryData, Problem, Settings
from .._methods import Adaptive
from .._results import ShootingSolution, Solution, SomeSolution
from .._shooting import GlobalNewton, Rule, Secant
from .._support.arrays import is_traced
from .._support.status import Status
from .adaptive_programs import search_to_tolerance, suits_shooting

# The capacities that a plain call tries in turn. A traced call has the first.
INITIAL_PANELS, BOUNDARY_PANELS = (256, 2048, 32768), (256, 2048, 8192)


def with_enough_panels(
    solve: Callable[[Problem], SomeSolution], problem: Problem, capacities: tuple[int, ...]
) -> SomeSolution:
    for capacity in _capacities(problem, capacities):
        solution = solve(_with_capacity(problem, capacity))
        if is_traced(solution) or not _is_crowded(solution):
            break
    return _trimmed(solution)


def solve_boundary(
    problem: Problem, conditions: BoundaryData, settings: Settings, valid: Any
) -> ShootingSolution:
    def solve(rule: Rule | None, shots: int, problem: Problem) -> ShootingSolution:
        ruled = dataclasses.replace(settings, rule=rule)
        return search_to_tolerance(problem, conditions, ruled, valid, np.int32(shots))

    capacities, all_shots = _capacities(problem, BOUNDARY_PANELS), settings.max_shots
    first = _with_capacity(problem, capacities[0])
    if (
        settings.rule is not None
        or is_traced(problem, conditions, settings)
        or is_traced(suits := suits_shooting(first, conditions, settings))
    ):
        by_rule = functools.partial(solve, settings.rule, all_shots)
        return with_enough_panels(by_rule, problem, BOUNDARY_PANELS)

    # The order of `BoundaryProblem.by_any_route`. A route that ran out of panels goes again later.
    routes: list[tuple[Rule, int]] = [(Secant(), FIRST_SHOTS)] * bool(suits)
    routes += [(GlobalNewton(), all_shots), (Secant(), all_shots)]
    best: Any = None
    for capacity in capacities:
        sized = first if capacity == capacities[0] else _with_capacity(problem, capacity)
        crowded: list[tuple[Rule, int]] = []
        while routes:
            rule, shots = routes.pop(0)
            solution = solve(rule, shots, sized)
            outgrown = best is None or (sized is not first and _is_crowded(best))
            if outgrown or is_better(*_verdict(solution), *_verdict(best)):
                best = solution
            if (status := int(solution.status)) == Status.SUCCESS:
                return _trimmed(solution)
            if shots < all_shots and status != Status.MAX_SHOTS:
                routes.pop()  # more shots would end the same way
            crowded += [(rule, all_shots)] * _is_crowded(solution)
        if not (routes := crowded):
            break
    return _trimmed(best)


def _capacities(problem: Problem, usual: tuple[int, ...]) -> tuple[int, ...]:
    return usual if problem.method.max_panels is None else (problem.method.max_panels,)


def _with_capacity(problem: Problem, panels: int) -> Problem:
    return dataclasses.replace(problem, method=Adaptive(max_panels=panels))


def _is_crowded(solution: Solution) -> bool:
    return bool((np.asarray(solution.status) == Status.TOO_MANY_PANELS).any())


def _verdict(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(solution.status), np.asarray(solution.error)


def _trimmed(solution: SomeSolution) -> SomeSolution:
    """Without the repeats of the last point. NumPy cuts them, since JAX would compile for it."""
    if is_traced(solution):
        return solution
    t, axis = np.asarray(solution.t), solution.status.ndim
    kept = (slice(None),) * axis + (slice((t < t[..., -1:]).sum(axis=-1).max() + 1),)
    t, y = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[kept]), (t, solution.y))
    return dataclasses.replace(solution, t=t, y=y)
