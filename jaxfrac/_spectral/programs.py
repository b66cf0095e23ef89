"""The programs that iterate on the whole span, on a given number of panels."""

from typing import Any

from jax import Array

from .._problem import Goal, Guess, PanelSolution, Problem, Search, Searcher
from .._results import ShootingSolution, Solution
from .._support.derivatives import constant
from .._support.programs import compiled
from .._support.status import Status, fail_unless, first_failure
from .._volterra import Initial, with_finite_weights
from .derivative import on_panels
from .mildness import coupling
from .solve import WholeSpan

# f is checked at so many times, so that no pulse of 0.3% of the span is missed.
_SAMPLES = 384
_INITIAL_ITERATIONS = 64


@compiled
def iterate_initial(
    panels: int, problem: Problem, initial: Initial, goal: Goal, valid: Array
) -> Solution:
    equation, sound = with_finite_weights(problem.equation(False, len(initial)), 0)
    inputs = equation, problem.flat_initial(initial)
    task = constant(WholeSpan(*inputs, None, goal, None, panels, _SAMPLES, _INITIAL_ITERATIONS))
    found = on_panels(task, inputs, task.solve(valid & sound))
    return Solution(**found.fields(problem, goal), _whole_span=True)


@compiled
def iterate_boundary(
    panels: int, problem: Problem, search: Search, goal: Goal, valid: Array
) -> ShootingSolution:
    searcher = Searcher(problem, search)
    return on_whole_span(searcher, goal, valid, panels, _SAMPLES).of_search(
        searcher, goal, _whole_span=True
    )


def on_whole_span(
    searcher: Searcher,
    goal: Goal,
    wanted: Array,
    panels: int,
    samples: int,
    mildest: float | None = None,
) -> PanelSolution:
    """A boundary or terminal problem. A solution whose `coupling` exceeds `mildest` fails."""
    equation, sound = with_finite_weights(searcher.equation, int(searcher.conditions.above_one))
    inputs, goal = (equation, searcher.boundary), searcher.with_room_for_unknowns(goal)
    limits: Any = panels, samples, searcher.max_shots
    task = constant(WholeSpan(*inputs, Guess.of(searcher), goal, searcher.search.tol, *limits))
    found = task.solve(wanted & sound)
    if mildest is not None:
        mild = coupling(task.equation, task.levels[1], found.values.states) <= mildest
        found = found._replace(
            status=first_failure(found.status, fail_unless(mild, Status.NOT_MILD))
        )
    return on_panels(task, inputs, found)
