"""Boundary value problems."""

from collections.abc import Callable, Sequence
from typing import Any

from .._arguments import Inputs, meeting_habits, read_bc, read_orders, read_problem, read_settings
from .._boundary import Conditions
from .._methods import Adaptive, Method
from .._results import ShootingSolution, warn_on_failure
from .._shooting import Rule
from .self_check import DEFAULT_METHOD
from .two_point import solve_two_point


@meeting_habits
def solve_bvp(
    f: Callable[..., Any],
    alpha: Any,
    t_span: Any,
    bc: Any,
    *,
    args: Sequence[Any] = (),
    method: Method | Adaptive = DEFAULT_METHOD,
    lower_orders: Sequence[Any] = (),
    estimate_error: bool = False,
    shooting: Rule | None = None,
    guess: Any = None,
    tol: Any = None,
    max_shots: int = 64,
    unknowns: Any = None,
) -> ShootingSolution:
    """Solve  D^alpha y = f(t, y, *args)  with conditions at both ends of `t_span`, by shooting.

    `f`, `t_span`, `args`, `method`, `lower_orders` and `estimate_error` are as in `solve_ivp`.

    Args:
        alpha: the order, with 1 < alpha <= 2: a scalar, or one for each component.
        bc: `(left, right)`, each a value of y, or a `Dirichlet`, `Neumann` or `Robin` condition.
            Or a function `bc(ya, dya, yb, dyb)` that returns two residuals for each component.
            The arrays in `bc`, `guess` and `alpha` give the state its shape.
        shooting: `Secant()` or `Newton()`.
        guess: a start for what the left condition leaves free: y'(t0) under Dirichlet (or Robin
            with b = 0), y(t0) under Neumann or Robin, and the pair `(y0, dy0)` under a function.
        tol: a bound on the absolute boundary residual. It is not the error of the solution, which
            `method` decides. None aims at 2e-12 (float32: 6e-6) of the solution's size, and
            settles for up to 1.5e-8 (3e-4) of it if rounding allows no better.
        max_shots: the most initial value solves to take.

    Returns:
        A `ShootingSolution`. A failure shows in its `status`, and warns unless the call is traced.
    """
    inputs = Inputs(f, alpha, t_span, bc, args, lower_orders, guess, unknowns)
    if isinstance(bc, Conditions):
        alpha = read_orders(inputs, alpha, 0, 4)
    else:
        advice = " For orders up to 1 use solve_tvp, and for any up to 4 jaxfrac.Conditions."
        alpha = read_orders(inputs, alpha, 1, 2, advice)
    conditions = read_bc(inputs, bc, guess, alpha, t_span, unknowns)
    layout, found = conditions.layout, conditions.unknowns_layout
    problem = read_problem(inputs, f, alpha, t_span, layout, args, method, lower_orders, found)
    settings = read_settings(inputs, problem, conditions, shooting, tol, max_shots, estimate_error)
    solution = solve_two_point(problem, conditions, settings, inputs.valid)
    warn_on_failure(solution)
    return solution
