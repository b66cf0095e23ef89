"""The program for an initial value problem on a fixed grid."""

import jax.numpy as jnp
from jax import Array

from .._arguments import Problem
from .._methods import Scheme
from .._results import Solution
from .._support.arrays import all_finite
from .._support.derivatives import constant, replayed
from .._support.programs import compiled
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Initial, Trajectory, Values, data_or_zero
from .solution_fields import largest_difference, solution_fields


@compiled
def march_on_grid(
    problem: Problem, initial: Initial, valid: Array, estimate_error: bool
) -> Solution:
    equation, method = problem.equation(False, len(initial)), problem.method
    initial, (harmless, sound) = (
        problem.flat_initial(initial),
        problem.with_finite_weights(equation, False),
    )
    scheme = method.discretise(harmless)
    values, solved, status = _march(*constant((scheme, initial)), valid & sound)
    success, error = succeeded(status), None
    if estimate_error:
        fixed = constant(harmless)
        finer, _, outcome = _march(method.refined(fixed).discretise(fixed), values.initial, success)
        error = largest_difference(fixed, method, values, finer, succeeded(outcome))

    def replay(given: tuple[Scheme, Initial, Trajectory]) -> tuple[Array, Array]:
        scheme, initial, solved = given
        solved = scheme.with_derivative(initial, solved)
        return scheme.values(initial, solved), solved.rates

    y, _, rates = values
    if not problem.is_plain_call:
        given = scheme.zero_unless(success), *data_or_zero(success, (initial, solved))
        y, rates = replayed(replay, given, (y, rates))
    return Solution(**solution_fields(problem, equation, Values(y, initial, rates), status, error))


def _march(scheme: Scheme, initial: Initial, valid: Array) -> tuple[Values, Trajectory, Array]:
    initial = jnp.where(valid, initial[0], jnp.nan), *initial[1:]
    solved, status = scheme.in_bounded_memory(type(scheme).solve, 1)(scheme, initial)
    values = scheme.tabulate(initial, solved)
    status = first_failure(status, fail_unless(all_finite(values.y), Status.NON_FINITE))
    return values, solved, first_failure(fail_unless(valid, Status.INVALID_INPUT), status)
