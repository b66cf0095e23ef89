"""A plain call can see each result, so it compiles only the routes and capacity that it needs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem import Goal, Problem, Search, trimmed
from .._results import ShootingSolution, Solution, SomeSolution
from .._support.arrays import is_traced
from .._support.status import Status
from .programs import search_to_tolerance, suits_shooting
from .routes import ROUTES, is_better
from .shortcut import by_shortcut, has_shortcut


def with_enough_panels(
    program: Callable[..., SomeSolution], capacities: tuple[int, ...], *call: Any
) -> SomeSolution:
    for capacity in capacities:
        solution = program(capacity, *call)
        if is_traced(solution) or not _is_crowded(solution):
            break
    return trimmed(solution)


def route_by_route(
    capacities: tuple[int, ...], problem: Problem, search: Search, goal: Goal, valid: Any
) -> ShootingSolution:
    """Take the `ROUTES`, a program for each. One that runs out of panels goes again with more."""
    if has_shortcut(capacities[0], problem, search, goal):
        solution = by_shortcut(problem, search, goal, valid)
        if int(solution.status) == Status.SUCCESS:
            return trimmed(solution)
    suits = np.asarray(suits_shooting(problem, search, goal))
    best: Any = None
    routes, first_status = list(ROUTES), np.int32(Status.INVALID_INPUT)
    for capacity in capacities:
        crowded, smallest = [], capacity == capacities[0]
        for route in routes:
            if smallest and not route.is_worth_trying(suits, first_status):
                continue
            ruled = dataclasses.replace(search, rule=route.rule)
            shots = np.int32(route.shots if smallest else search.max_shots)
            solution = search_to_tolerance(capacity, problem, ruled, goal, valid, shots)
            if int(solution.status) == Status.SUCCESS:
                return trimmed(solution)
            first_status = np.int32(solution.status) if route is ROUTES[0] else first_status
            outgrown = best is None or (not smallest and _is_crowded(best))
            if outgrown or is_better(*_verdict(solution), *_verdict(best)):
                best = solution
            crowded += [route] * _is_crowded(solution)
        routes = crowded
    return trimmed(best)


def _is_crowded(solution: Solution) -> bool:
    return bool((np.asarray(solution.status) == Status.TOO_MANY_PANELS).any())


def _verdict(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(solution.status), np.asarray(solution.error)
