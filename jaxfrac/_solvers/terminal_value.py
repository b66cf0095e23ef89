"""Terminal value problems."""

from collections.abc import Callable, Sequence
from typing import Any

from .._arguments import (
    check_kind,
    meeting_habits,
    read_orders,
    read_problem,
    read_search,
    read_sparsity,
    read_terminal,
    with_kind,
)
from .._equal_steps import DEFAULT_METHOD
from .._kinds import CAPUTO, Kind
from .._problem import Method
from .._results import ShootingSolution, warn_on_failure
from .._shooting import Rule
from .._support.inputs import Inputs
from .choice import method_for


@meeting_habits
def solve_tvp(
    f: Callable[..., Any],
    alpha: Any,
    t_span: Any,
    y_end: Any,
    *,
    args: Sequence[Any] = (),
    method: Method = DEFAULT_METHOD,
    lower_orders: Sequence[Any] = (),
    estimate_error: bool = False,
    shooting: Rule | None = None,
    guess: Any = None,
    tol: Any = None,
    max_shots: int = 64,
    kind: Kind = CAPUTO,
    jac_sparsity: Any = None,
) -> ShootingSolution:
    r"""Solve a terminal value problem, for 0 < alpha <= 1.

    $$D^\alpha y = f(t, y), \qquad y(t_1) = y_\mathrm{end}$$

    The derivative still starts at t0, so this is not an initial value problem run backward. The
    other arguments are those of `solve_bvp`.

    Args:
        y_end: the value at t1. It gives the state its shape.
        guess: a start for y(t0), which defaults to `y_end`. Or a function, or an earlier solution.

    Returns:
        A `ShootingSolution`, whose `y0` is the value found.

    Examples:
        >>> sol = jf.solve_tvp(lambda t, y: -y, 1, (0, 1), 1.0, method=jf.Collocation())
        >>> print(f"{sol.y0:.8f}")
        2.71828183
    """
    inputs = Inputs(f, alpha, t_span, y_end, args, lower_orders, kind, guess)
    alpha = read_orders(inputs, alpha, 0, 1, " Higher orders need two conditions: use solve_bvp.")
    conditions = read_terminal(inputs, y_end, guess, alpha)
    method = method_for(
        method, check_kind(kind).feature, jac_sparsity is not None and "jac_sparsity"
    )
    options = method, lower_orders, estimate_error
    problem = read_problem(inputs, f, alpha, t_span, conditions.layout, args, *options)
    read_sparsity(problem, jac_sparsity)
    problem = with_kind(inputs, problem, kind, conditions)
    settings = read_search(inputs, method, conditions, shooting, tol, max_shots)
    return warn_on_failure(method.solve_boundary(inputs, problem, settings))
