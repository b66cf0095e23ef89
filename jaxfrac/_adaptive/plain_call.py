"""A plain call can see each result, so it compiles only the routes and capacity that it needs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._problem import Goal, Problem, Search, trimmed
from .._results import ShootingSolution, Solution, SomeSolution
from .._support.arrays import is_traced
from .._support.memory import TooLarge
from .._support.status import BY_ROUNDING, Status
from .estimate import capacity_for
from .programs import by_shortcut, search_to_tolerance
from .routes import ROUTES, is_better

_FEWEST_DIGITS = 2  # of a tolerance that is worth offering


def with_enough_panels(
    program: Callable[..., SomeSolution], capacities: tuple[int, ...], *call: Any
) -> SomeSolution:
    for capacity in capacities:
        try:
            solution = program(capacity, *call)
        except TooLarge:
            if capacity == capacities[0]:
                raise
            break
        if is_traced(solution) or not _is_crowded(solution):
            break
    return trimmed(solution)


def route_by_route(
    capacities: tuple[int, ...], problem: Problem, search: Search, goal: Goal, valid: Any
) -> ShootingSolution:
    """Take the `ROUTES`, a program for each. One that runs out of panels goes again with more."""
    solution, suits = by_shortcut(capacities[0], problem, search, goal, valid)
    if solution is not None and int(solution.status) == Status.SUCCESS:
        return trimmed(solution)
    best: Any = None
    routes = list(ROUTES)
    first_status = np.int32(Status.INVALID_INPUT)
    for capacity in capacities:
        crowded = []
        smallest = capacity == capacities[0]
        for route in routes:
            if smallest and not route.is_worth_trying(np.asarray(suits), first_status):
                continue
            ruled = dataclasses.replace(search, rule=route.rule)
            shots = np.int32(route.shots if smallest else search.max_shots)
            try:
                solution = search_to_tolerance(capacity, problem, ruled, goal, valid, shots)
            except TooLarge:
                if best is None:
                    raise
                continue
            if int(solution.status) == Status.SUCCESS:
                return trimmed(solution)
            first_status = np.int32(int(solution.status)) if route is ROUTES[0] else first_status
            outgrown = best is None or (not smallest and _is_crowded(best))
            if outgrown or is_better(*_verdict(solution), *_verdict(best)):
                best = solution
            crowded += [route] * _is_crowded(solution)
        routes = crowded
    return trimmed(dataclasses.replace(best, _by_all_routes=True))


def with_reachable_rtol(
    solve: Callable[[tuple[int, ...], Goal], SomeSolution], capacities: tuple[int, ...], goal: Goal
) -> SomeSolution:
    """Solve. If rounding bars the `goal`, bisect for a power of ten that the message can offer.

    No estimate would do, since rounding can also stall an iteration.
    """
    solution = solve(capacities, goal)
    if is_traced(solution) or int(solution.status) not in BY_ROUNDING:
        return solution
    room = len(solution._on_panels.widths) if solution._on_panels is not None else 0
    compiled = tuple(panels for panels in capacities if capacity_for(panels) <= room)

    def succeeds(digits: int) -> bool:
        rtol: Any = np.asarray(10.0**-digits, goal.rtol.dtype)
        return int(solve(compiled, goal._replace(rtol=rtol)).status) == Status.SUCCESS

    met = _FEWEST_DIGITS
    missed = math.ceil(-math.log10(goal.rtol) - 1e-6)
    possible = met < missed and succeeds(met)
    while possible and missed - met > 1:
        middle = (met + missed) // 2
        met, missed = (middle, missed) if succeeds(middle) else (met, middle)
    rtol = np.asarray(10.0**-met if possible else np.inf, goal.rtol.dtype)
    return dataclasses.replace(solution, _rtol_met=jax.device_put(rtol))


def _is_crowded(solution: Solution) -> bool:
    return bool((np.asarray(solution.status) == Status.TOO_MANY_PANELS).any())


def _verdict(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(solution.status), np.asarray(solution.error)
