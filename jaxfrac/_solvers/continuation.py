"""Follow the solutions of a boundary problem as a parameter changes."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from .._adaptive import Adaptive
from .._arguments import check_signature
from .._continuation import Branch, Course, Family, Stated, follow
from .._spectral import PanelBudget, Spectral, first_that_suffices, goal_of
from .._support.arrays import is_plain_call, is_traced
from .._support.checks import check_count, real_array, show
from .._support.inputs import Inputs, length_of
from .._support.status import ConvergenceWarning, Status, warn
from .boundary_value import read_bvp, solve_bvp
from .conditioned import EquationArguments, SearchArguments

_MOST_POINTS = 100_000


def continuation(
    problem: Callable[[Any], Mapping[str, Any]],
    p_span: Any,
    *,
    max_points: int = 256,
    max_size: Any = math.inf,
) -> Branch:
    r"""Follow a curve of solutions round its folds, and locate those and its branch points.

    It solves at the first value of `p_span`, and sets out toward the second. It ends with success
    when p leaves `p_span`, when the curve closes, or when max|y| passes `max_size`. At a branch
    point it goes straight on. A plain call that takes long shows its progress.

    Args:
        problem: from one number p to a dict of the arguments of `solve_bvp`. Any number in them may
            depend on p, the order and the span too, but no shape. `guess` chooses the first
            solution, and `method` the tolerance. It is `Spectral()` unless the dict has one.
        p_span: `(first, last)`, in either order.
        max_points: the most points on the curve.
        max_size: the curve ends at the first point whose max|y| is greater.

    Returns:
        A `Branch`. One that fails keeps its points so far, and warns unless the call is traced.

    Examples:
        >>> def bratu(p):
        ...     return dict(f=lambda t, y: -p * jnp.exp(y), alpha=1.8, t_span=(0, 1), bc=(0, 0))
        >>> print(jf.continuation(bratu, (1, 5)).folds.round(7))
        [3.3722193]
    """
    check_signature("problem", problem, ["p"])
    max_points = check_count("max_points", max_points, _MOST_POINTS, least=2)
    if length_of(p_span) != 2:
        raise ValueError(f"p_span must be a pair (first, last), got {show(p_span)}.")
    first = real_array("p_span", p_span[0])
    if first.ndim:
        raise ValueError(f"p_span must hold two numbers, got {show(p_span)}.")
    # While p is a plain number, a mistake in the problem raises.
    at_first, method = _stated(problem(p_span[0] if is_traced(first) else 1.0 * first.item()))
    inputs = Inputs(at_first.goal.rtol)
    ends = [inputs.scalar("p_span", end) for end in (p_span[0], p_span[1])]
    message = "p_span must have two different values, got ({}, {})."
    inputs.require(lambda a, b: a != b, *ends, otherwise=message)
    max_size = real_array("max_size", max_size).astype(inputs.dtype)
    if max_size.ndim:
        raise ValueError(f"max_size must be one number, got {show(max_size)}.")
    inputs.require(lambda size: size > 0, max_size, otherwise="max_size must be positive, got {}.")

    family = _family(problem, inputs, at_first.goal.resolution)
    course = Course(family, ends[0], ends[1], max_size, max_points)
    budget = PanelBudget(at_first.problem, len(method.breaks), method.max_panels)
    is_plain = is_plain_call(course, inputs.valid)
    branch = first_that_suffices(
        lambda panels: follow(course, panels, inputs.valid, is_plain), budget.counts(is_plain)
    )
    if is_plain and np.asarray(branch.status) != Status.SUCCESS:
        warn(branch.message, ConvergenceWarning)
    return branch


def _stated(arguments: Any) -> tuple[Stated, Spectral]:
    """From what the user's `problem` returns."""
    if not isinstance(arguments, Mapping):
        raise TypeError(
            "problem must return the arguments of solve_bvp by name, as in dict(f=..., alpha=..., "
            f"t_span=..., bc=...), got {show(arguments)}."
        )
    try:
        inspect.signature(solve_bvp).bind_partial(**arguments)  # which names a misspelt one
        call = inspect.signature(solve_bvp).bind(**{"method": Spectral(), **arguments})
    except TypeError as error:
        raise TypeError(f"problem must return the arguments of solve_bvp: {error}.") from None
    call.apply_defaults()
    given = call.arguments
    method = given["method"] = _as_spectral(given["method"])
    equation = EquationArguments(*(given[name] for name in EquationArguments._fields))
    search = SearchArguments(*(given[name] for name in SearchArguments._fields))
    read = read_bvp(equation, search, given["bc"], given["guess"], given["unknowns"])
    goal = goal_of(method, read.inputs, read.problem, read.search)
    return Stated(read.problem, read.search, goal, read.inputs.valid), method


def _as_spectral(method: Any) -> Spectral:
    if isinstance(method, Adaptive):
        return Spectral(method.rtol, method.atol, None, method.resolution, breaks=method.breaks)
    if not isinstance(method, Spectral):
        raise ValueError(
            "continuation needs a method with a tolerance, such as jaxfrac.Spectral(rtol=1e-8), "
            f"got {show(method)}."
        )
    return method


def _family(problem: Callable[[Any], Any], inputs: Inputs, resolution: Array | None) -> Family:
    """A plain call keeps its finer search for pulses, although p is traced."""

    def state(p: Array, problem: Callable[[Any], Any]) -> Stated:
        stated = _stated(problem(p))[0]
        if stated.goal.resolution is None:
            stated = stated._replace(goal=stated.goal._replace(resolution=resolution))
        return stated

    try:
        return Family.of(state, jax.ShapeDtypeStruct((), inputs.dtype), inputs.parameters(problem))
    except (TypeError, IndexError) as error:
        raise TypeError(
            "problem works for a plain p, but not for a traced one. No shape, count or choice of "
            "method in it may depend on p. Write it with jax.numpy instead of NumPy or math, and "
            "with jax.numpy.where instead of `if`."
        ) from error
