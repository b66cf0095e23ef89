"""The program for an initial value problem on a fixed grid."""

import jax.numpy as jnp
from jax import Array

from .._arguments import Problem
from .._methods import Method
from .._results import Solution
from .._support.arrays import all_finite
from .._support.derivatives import constant, replayed
from .._support.programs import compiled
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Equation, Initial, Trajectory, Values, data_or_zero, equation_or_trivial
from .solution_fields import largest_difference, solution_fields


@compiled
def march_on_grid(
    problem: Problem, initial: Initial, valid: Array, estimate_error: bool
) -> Solution:
    equation, method = problem.equation(False, len(initial)), problem.method
    initial = problem.flat_initial(initial)
    data = constant((equation, initial))
    values, solved, status = _march(method, *data, valid)

    error = None
    if estimate_error:
        finer, _, outcome = _march(method.refined(equation), *data, succeeded(status))
        error = largest_difference(data[0], method, values, finer, succeeded(outcome))

    def replay(given: tuple[Equation, Initial, Trajectory]) -> tuple[Array, Array]:
        equation, initial, solved = given
        scheme = method.discretise(equation)
        solved = scheme.with_derivative(initial, solved)
        return scheme.values(initial, solved), solved.rates

    success = succeeded(status)
    given = equation_or_trivial(success, equation), *data_or_zero(success, (initial, solved))
    y, rates = replayed(replay, given, (values.y, values.rates))
    return Solution(**solution_fields(problem, equation, Values(y, initial, rates), status, error))


def _march(
    method: Method, equation: Equation, initial: Initial, valid: Array
) -> tuple[Values, Trajectory, Array]:
    scheme, initial = (
        method.discretise(equation),
        (jnp.where(valid, initial[0], jnp.nan), *initial[1:]),
    )
    solved, status = scheme.in_bounded_memory(type(scheme).solve, 1)(scheme, initial)
    values = scheme.tabulate(initial, solved)
    status = first_failure(status, fail_unless(all_finite(values.y), Status.NON_FINITE))
    return values, solved, first_failure(fail_unless(valid, Status.INVALID_INPUT), status)
