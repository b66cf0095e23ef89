"""Initial value problems."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arguments import Inputs, Problem, common_shape, read_orders, read_problem
from .._methods import Adaptive, Method
from .._results import Solution, warn_on_failure
from .._support.arrays import all_finite
from .._support.derivatives import constant, directional, implicit
from .._support.programs import compiled
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Equation, Trajectory, Values, data_or_zero, equation_or_trivial
from .adaptive_programs import march_to_tolerance
from .lean_first import lean_first
from .self_check import DEFAULT_METHOD, solve_and_check
from .solution_fields import largest_difference, solution_fields
from .to_tolerance import INITIAL_PANELS, with_enough_panels


def solve_ivp(
    f: Callable[..., Any],
    alpha: Any,
    t_span: Any,
    y0: Any,
    dy0: Any = None,
    *,
    args: Sequence[Any] = (),
    method: Method | Adaptive = DEFAULT_METHOD,
    lower_orders: Sequence[Any] = (),
    estimate_error: bool = False,
) -> Solution:
    """Solve  D^alpha y = f(t, y, *args),  y(t0) = y0,  y'(t0) = dy0.

    D^alpha is the Caputo derivative from t0. Every number may be traced, batched with `jax.vmap`
    and differentiated.

    Args:
        f: gets a scalar `t` and a `y` of the state's shape, and returns that shape. Write it with
            `jax.numpy`.
        alpha: the order, with 0 < alpha <= 2: a scalar, or one for each component.
        t_span: `(t0, t1)`, with t0 < t1.
        y0: a scalar or any array. It gives the state its shape.
        dy0: needed where alpha > 1. Where alpha <= 1 it is absent or zero.
        args: further arguments of `f`, each any pytree.
        method: `BDF2`, `ABM`, `Trapezoid` or `Collocation`. Its settings decide the accuracy.
        lower_orders: orders `(b1, b2, ...)` between 0 and alpha. `f` is then called as
            `f(t, y, D^b1 y, D^b2 y, ..., *args)`.
        estimate_error: fill `error` by solving again on a finer mesh.

    Returns:
        A `Solution`. A failure shows in its `status`, and warns unless the call is traced.
    """
    inputs = Inputs(f, alpha, t_span, y0, dy0, args, lower_orders)
    alpha = read_orders(inputs, alpha, 0, 2)
    y0 = inputs.number("y0", y0)
    if dy0 is None:
        message = "dy0 is missing: alpha = {} exceeds 1, so y'(t0) is needed too. Pass dy0."
        if y0.shape == (2,):
            message += " A y0 of length 2 is a system of two equations, not the pair (y0, dy0)."
        inputs.require(lambda a: a <= 1, alpha, otherwise=message)
    dy0 = inputs.number("dy0", np.zeros(y0.shape) if dy0 is None else dy0)
    if common_shape(y0=y0, dy0=dy0, alpha=alpha) != y0.shape:
        raise ValueError(
            f"y0 is a scalar, but alpha has shape {alpha.shape} and dy0 has shape {dy0.shape}. For "
            "a system give y0 that shape too. For a batch use jax.vmap or jaxfrac.sweep."
        )
    message = "dy0 = {} is superfluous where alpha = {} is at most 1. Omit it, or make it 0 there."
    inputs.require(lambda slope, a: (a > 1) | (slope == 0), dy0, alpha, otherwise=message)
    problem = read_problem(inputs, f, alpha, t_span, y0.shape, args, method, lower_orders)
    valid, estimates = inputs.valid, bool(estimate_error)
    if problem.goal is None:
        solve = functools.partial(lean_first, lambda p: _solve(p, y0, dy0, valid, estimates))
        solution = solve_and_check(solve, problem, estimates, y0, dy0)
    else:
        solution = with_enough_panels(
            lambda p: march_to_tolerance(p, (y0, dy0), valid), problem, INITIAL_PANELS
        )
    warn_on_failure(solution)
    return solution


@compiled
def _solve(problem: Problem, y0: Array, dy0: Array, valid: Array, estimate_error: bool) -> Solution:
    equation, method = problem.equation(above_one=False), problem.method
    y0, dy0 = problem.flat_initial((y0, dy0))
    data = equation, y0, dy0
    values, solved, status = _march(method, *constant(data), valid)

    error = None
    if estimate_error:
        finer, _, outcome = _march(method.refined(equation), *constant(data), succeeded(status))
        error = largest_difference(constant(equation), method, values, finer, succeeded(outcome))

    def replay(given: tuple[Equation, Array, Array, Trajectory]) -> Array:
        equation, y0, dy0, solved = given
        scheme = method.discretise(equation)
        return scheme.values(y0, dy0, scheme.with_derivative(y0, dy0, solved))

    success = succeeded(status)
    given = equation_or_trivial(success, equation), *data_or_zero(success, (y0, dy0, solved))
    y = implicit(lambda given, _, change: directional(replay, given, change), given, values.y)
    return Solution(**solution_fields(problem, equation, Values(y, y0, dy0), status, error))


def _march(
    method: Method, equation: Equation, y0: Array, dy0: Array, valid: Array
) -> tuple[Values, Trajectory, Array]:
    scheme, y0 = method.discretise(equation), jnp.where(valid, y0, jnp.nan)
    solved, status = scheme.in_bounded_memory(type(scheme).solve, 1)(scheme, y0, dy0)
    y = scheme.values(y0, dy0, solved)
    status = first_failure(status, fail_unless(all_finite(y), Status.NON_FINITE))
    status = first_failure(fail_unless(valid, Status.INVALID_INPUT), status)
    return Values(y, y0, dy0), solved, status
