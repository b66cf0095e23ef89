"""Before any route, try `Spectral`'s iteration on the whole span, which solves most mild problems.

It must find the solution that shooting would, so it is kept to mild problems that name no start of
their own.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._boundary import Dirichlet, fixes_a_line
from .._problem import Goal, Guess, PanelSolution, Problem, Search, Searcher
from .._results import ShootingSolution
from .._spectral import Meshes, coupling_on_line, on_whole_span
from .._support.arrays import select
from .._support.derivatives import constant
from .._support.loops import any_member, cond
from .._support.status import Status, code, succeeded
from .._whole_span import SharedMesh, usual_panels

# For the mean of |df/dy| in units of the span. A constant one resonates, at order 2, from 9.9
# between two values and from 2.5 between a value and a slope. Below that a second solution is still
# possible, but in benchmarks/several_solutions.py both methods then find the same one.
_MILDEST = 8.0
_MILDEST_WITH_SLOPE = 2.5
# f is checked at so many times at least. The panels of the other routes have about 400.
_SAMPLES = 1024


def has_shortcut(panels: int, problem: Problem, search: Search, goal: Goal) -> bool:
    given = search.conditions
    dtype = goal.rtol.dtype
    steered = search.rule or given.guess or given.curve is not None or len(goal.breaks)
    if (
        steered
        or problem.kind is not None
        or callable(given.given)
        or not fixes_a_line(*given.given)
    ):
        return False
    smooth = given.above_one and not problem.lower_orders
    return SharedMesh.of(usual_panels(dtype), smooth, dtype).finer().count <= panels


def by_shortcut_alone(searcher: Searcher, goal: Goal, valid: Array) -> ShootingSolution:
    """For a plain call. Unless the start is mild, it returns a failure at once."""

    @jax.jit  # so that one trace also gives the shapes
    def attempt() -> ShootingSolution:
        return _attempt(searcher, goal, valid).of_search(searcher, goal)

    def refuse() -> ShootingSolution:
        blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape())
        return dataclasses.replace(blank, status=code(Status.NOT_MILD))

    return cond(_starts_mild(searcher), attempt, refuse)


def by_shortcut_or(
    routes: Callable[[Array], PanelSolution],
    capacity: int,
    searcher: Searcher,
    goal: Goal,
    valid: Array,
) -> PanelSolution:
    """`routes(wanted)` runs only if some member of the batch needs it."""
    quick = _attempt(searcher, goal, valid & _starts_mild(searcher))
    needed = valid & ~succeeded(quick.status)

    def padded() -> PanelSolution:
        return quick.with_capacity(capacity)

    return cond(any_member(needed), lambda: select(needed, routes(needed), padded()), padded)


def _attempt(searcher: Searcher, goal: Goal, wanted: Array) -> PanelSolution:
    panels = usual_panels(goal.rtol.dtype)
    meshes = Meshes(panels, samples=_SAMPLES, mildest=_mildest(searcher))
    return on_whole_span(searcher, goal, wanted, meshes)


def _starts_mild(searcher: Searcher) -> Array:
    equation, boundary = constant((searcher.equation, searcher.boundary))
    line = boundary.initial_values(Guess.of(searcher).free)
    dtype = equation.alpha.dtype
    coarse = SharedMesh.of(usual_panels(dtype), equation.smooth, dtype)
    return coupling_on_line(equation, coarse, line) <= _mildest(searcher)


def _mildest(searcher: Searcher) -> float:
    ends = searcher.conditions.given
    assert not callable(ends)
    return _MILDEST if all(isinstance(end, Dirichlet) for end in ends) else _MILDEST_WITH_SLOPE
