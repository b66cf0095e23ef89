"""The program for an initial value problem on a fixed grid."""

import jax.numpy as jnp
from jax import Array

from .._discretisation import Initial, Trajectory, Values, data_or_zero
from .._problem import Problem
from .._results import Solution
from .._support.arrays import all_finite
from .._support.derivatives import constant, replayed
from .._support.programs import compiled
from .._support.status import Status, fail_unless, first_failure, succeeded
from .fields import largest_difference, solution_fields
from .grid import Grid, Scheme


@compiled
def march_on_grid(grid: Grid, problem: Problem, initial: Initial, valid: Array) -> Solution:
    equation = problem.equation(False, len(initial))
    initial = problem.flat_initial(initial)
    harmless, sound = grid.with_finite_weights(equation, False)
    scheme = grid.discretise(harmless)
    values, solved, status = _march(*constant((scheme, initial)), valid & sound)
    success = succeeded(status)
    error = None
    if problem.estimate_error:
        fixed = constant(harmless)
        finer, _, outcome = _march(grid.refined(fixed).discretise(fixed), values.initial, success)
        error = largest_difference(fixed, grid, values, finer, succeeded(outcome))

    def replay(given: tuple[Scheme, Initial, Trajectory]) -> tuple[Array, Array]:
        scheme, initial, solved = given
        solved = scheme.with_derivative(initial, solved)
        return scheme.values(initial, solved), solved.rates

    y, _, rates = values
    if grid.differentiable:
        given = scheme.zero_unless(success), *data_or_zero(success, (initial, solved))
        y, rates = replayed(replay, given, (y, rates))
    fields = solution_fields(grid, problem, equation, Values(y, initial, rates), status, error)
    return Solution(**fields, **scheme.diagnosis(equation, values))


def _march(scheme: Scheme, initial: Initial, valid: Array) -> tuple[Values, Trajectory, Array]:
    initial = jnp.where(valid, initial[0], jnp.nan), *initial[1:]
    solved, status = scheme.in_bounded_memory(type(scheme).solve, 1)(scheme, initial)
    values = scheme.tabulate(initial, solved)
    status = first_failure(status, fail_unless(all_finite(values.y), Status.NON_FINITE))
    return values, solved, first_failure(fail_unless(valid, Status.INVALID_INPUT), status)
