"""`GlobalNewton` on the fixed panels of `Collocation`."""

import jax.numpy as jnp
from jax import Array

from .._adaptive import Attempt, Bounded, Guess, on_panels, solve_on_fixed_panels
from .._arguments import BoundaryData, Problem, Settings
from .._methods import Collocation
from .._panels import Piecewise
from .._results import ShootingSolution
from .._support.derivatives import constant
from .._support.programs import compiled
from .._support.status import succeeded
from .._volterra import Values
from .searching import Searcher
from .solution_fields import largest_difference, solution_fields


@compiled
def newton_on_grid(
    problem: Problem, conditions: BoundaryData, settings: Settings, valid: Array
) -> ShootingSolution:
    searcher = Searcher(problem, conditions, settings)
    equation, boundary, method = searcher.equation, searcher.boundary, problem.method

    def solve(method: Collocation, guess: Guess, wanted: Array) -> tuple[Attempt, Values]:
        limits = searcher.residual_limit(), settings.max_shots
        attempt, points = solve_on_fixed_panels(
            *constant((equation, boundary)), method.mesh(equation), guess, *limits, wanted
        )
        found = on_panels(equation, Bounded(boundary), points, equation.alpha[:0], attempt)
        y, rates = (x.swapaxes(0, 1).reshape(equation.components, -1) for x in found[2:])
        return attempt, Values(jnp.c_[found.initial[0], y], found.initial, rates)

    attempt, values = solve(method, searcher.whole_guess(), valid)
    error = None
    if settings.estimate_error:
        fixed = constant(equation)
        curve = Piecewise.on_grid(
            method.mesh(fixed), fixed.t0, fixed.length, fixed.alpha, constant(values)
        )
        guess = Guess(attempt.solved.free, curve.value)
        again, finer = solve(method.refined(equation), guess, succeeded(attempt.status))
        error = largest_difference(
            fixed, method, *constant((values, finer)), succeeded(again.status)
        )
    fields = solution_fields(problem, equation, values, attempt.status, error)
    return searcher.with_history(fields, attempt.notes.record, attempt.notes.residual)
