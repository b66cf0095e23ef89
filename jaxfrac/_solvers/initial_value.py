"""Initial value problems."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from .._arguments import Inputs, meeting_habits, read_initial, read_orders, read_problem
from .._methods import Adaptive, Method
from .._results import Solution, warn_on_failure
from .adaptive_programs import march_to_tolerance
from .lean_first import lean_first
from .march_on_grid import march_on_grid
from .self_check import DEFAULT_METHOD, solve_and_check
from .to_tolerance import INITIAL_PANELS, with_enough_panels


@meeting_habits
def solve_ivp(
    f: Callable[..., Any],
    alpha: Any,
    t_span: Any,
    y0: Any,
    dy0: Any = None,
    *,
    higher: Sequence[Any] = (),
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
    inputs = Inputs(f, alpha, t_span, y0, dy0, higher, args, lower_orders)
    alpha = read_orders(inputs, alpha, 0, 4)
    initial, layout = read_initial(inputs, alpha, y0, dy0, higher)
    problem = read_problem(inputs, f, alpha, t_span, layout, args, method, lower_orders)
    valid, estimates = inputs.valid, bool(estimate_error)
    if problem.goal is None:
        solve = functools.partial(lean_first, lambda p: march_on_grid(p, initial, valid, estimates))
        solution = solve_and_check(solve, problem, estimates, initial)
    else:
        solution = with_enough_panels(
            lambda p: march_to_tolerance(p, initial, valid), problem, INITIAL_PANELS
        )
    warn_on_failure(solution)
    return solution
