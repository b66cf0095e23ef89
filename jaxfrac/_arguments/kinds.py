"""Check the kind of derivative or a variable order, and put it into the problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary import Dirichlet, Robin
from .._kinds import (
    CAPUTO,
    ByComponent,
    Hadamard,
    Kind,
    OnClock,
    VariableOrder,
    WithRespectTo,
    inner_times,
)
from .._problem import BoundaryData, Problem
from .._support.checks import show
from .._support.derivatives import constant
from .._support.inputs import Inputs, length_of
from .._support.layout import Layout, is_array_like
from .._support.programs import compiled
from .._tracing import TracedFunction
from .functions import as_array, check_signature, times_inside, trace_function, trace_scalar
from .kind_lists import KindList, holds_only_kinds
from .orders import Orders


def check_kind(kind: Any, has_delays_or_event: bool = False) -> Kind:
    if not holds_only_kinds(kind):
        classes = [entry for entry in jax.tree.leaves(kind) if isinstance(entry, type)]
        advice = f" Call it, as in jaxfrac.{classes[0].__name__}()." if classes else ""
        raise TypeError(
            "kind must be jaxfrac.Caputo(), RiemannLiouville(), Hilfer(beta), Tempered(rate), "
            "Hadamard(), WithRespectTo(psi), Riesz() or TwoSided(left), or one of those for each "
            f"component, got {show(kind)}.{advice}"
        )
    kind = kind if isinstance(kind, Kind) else KindList(kind)
    if kind.features and has_delays_or_event:
        raise ValueError("delays and event need Caputo's derivative from the left. Leave out kind.")
    return kind


def refuse_two_sided(kind: Kind, solver: str) -> None:
    if kind.has_two_sided:
        raise ValueError(
            f"{solver} cannot take Riesz or TwoSided, which look both ways and need a value at "
            "each end. Call solve_bvp, with bc=(left, right)."
        )


def read_orders(inputs: Inputs, alpha: Any, t_span: Any) -> Orders:
    """A variable order is rounded up."""
    if not callable(alpha) and any(map(callable, jax.tree.leaves(alpha))):
        raise TypeError(
            "alpha holds a function. Make alpha itself one, which returns every component's order. "
            "None of those can then be 0."
        )
    if length_of(alpha) == 2 and length_of(t_span) is None:
        raise ValueError(
            f"t_span must be a pair (start, end), got {show(t_span)}. If {show(alpha)} is the "
            "span: alpha comes second, and t_span third."
        )
    return Orders.read(inputs, _whole_orders(inputs, alpha, t_span) if callable(alpha) else alpha)


def with_kind(
    inputs: Inputs, problem: Problem, kind: Kind, start: Any, alpha: Any = None
) -> Problem:
    """`start` is y0, or the conditions. `alpha` is the user's, which may be a function."""
    if isinstance(kind, KindList):
        members = kind.members(problem.layout)
        if len(kind.distinct) > 1 and not callable(alpha):
            return _with_members(inputs, problem, kind.distinct, members, start)
        kind = kind if callable(alpha) else kind.distinct[0]
    if callable(alpha):
        return _with_variable_order(inputs, problem, alpha, kind)
    clock = kind.clock(inputs, problem.t0, problem.t1, functools.partial(trace_scalar, inputs))
    if clock is not None:
        t0, t1 = (inner_times(clock, t) for t in (problem.t0, problem.t1))
        field = OnClock(problem.field, clock)
        return dataclasses.replace(problem, field=field, t0=t0, t1=t1, clock=clock)
    if kind.is_right:
        problem = problem.mirrored()
    if (checked := kind.checked(inputs, problem.alpha)) is None:
        return problem
    may_be_nonzero, fixed = _first_value(start, kind.is_right)
    checked = checked.starting_from(inputs, problem, may_be_nonzero.any(), fixed)
    return dataclasses.replace(problem, field=checked.field(problem.field), kind=checked)


def _with_members(
    inputs: Inputs, problem: Problem, kinds: list[Kind], members: np.ndarray, start: Any
) -> Problem:
    """`members` gives each real component its place among the `kinds`."""
    numbers = [np.flatnonzero(members == place) for place in range(len(kinds))]
    has_two_sided = any(kind.has_two_sided for kind in kinds)

    def checked(kind: Kind, numbers: np.ndarray) -> Kind:
        def own(x: Any) -> Any:
            return x.ravel()[numbers] if x.ndim else x

        if isinstance(kind, Hadamard | WithRespectTo):
            raise ValueError(
                f"{type(kind).__name__} changes the time of all components, so it cannot stand in "
                "a list beside other kinds. Pass it alone."
            )
        alpha = own(problem.alpha)
        if has_two_sided and not kind.has_two_sided:
            advice = " Beside Riesz or TwoSided, every component takes a value at each end."
            inputs.require_range("alpha", alpha, 1, 2, advice)
        may_be_nonzero, fixed = map(own, _first_value(start, kind.is_right))
        part = dataclasses.replace(problem, alpha=alpha)
        member = kind.checked(inputs, alpha) or CAPUTO
        return member.starting_from(inputs, part, may_be_nonzero.any(), fixed)

    kind = ByComponent(
        tuple(map(checked, kinds, numbers)),
        tuple(tuple(own.tolist()) for own in numbers),
        tuple(kind.is_right for kind in kinds),
    )
    from_right = tuple(kinds[place].is_right for place in members)
    return dataclasses.replace(
        problem,
        field=kind.field(problem.field),
        kind=kind,
        from_right=from_right if any(from_right) else None,
    )


def _first_value(start: Any, is_right: bool) -> tuple[Any, Any]:
    """Where the first initial value may be nonzero, and what Dirichlet data fix it at."""
    zero = np.zeros(())
    if not isinstance(start, BoundaryData):
        return start != 0, zero
    if callable(start.given) or len(start.given) == 1:
        return np.True_, zero
    own: Any = start.given[is_right]
    if isinstance(own, Robin):
        b: Any = own.b
        return b != 0, own.value * (b == 0)
    return (np.False_, own.value) if isinstance(own, Dirichlet) else (np.True_, zero)


def _whole_orders(inputs: Inputs, alpha: Callable[..., Any], t_span: Any) -> Any:
    """A variable order, rounded up, in the structure that it returns."""
    check_signature("alpha", alpha, ["t"])
    function = trace_function(inputs, "alpha", _orders_at, [()], alpha)
    low, high, whole = _range_of(*constant((function, *inputs.span(t_span))))
    message = (
        "alpha(t) must stay in (0, 1] or in (1, 2] on the whole span, but goes from {} to {}. An "
        "order that crosses 1 would change the number of initial values, and an order of 0 "
        "cannot join one that varies."
    )
    for ends in zip(*map(jax.tree.leaves, (low, high)), strict=True):
        inputs.require(_is_one_range, *ends, otherwise=message)
    return whole


def _is_one_range(low: Any, high: Any) -> Any:
    return ((low > 0) & (high <= 1)) | ((low > 1) & (high <= 2))


def _orders_at(t: Array, alpha: Callable[..., Any]) -> Any:
    def leaf(x: Any) -> Array:
        return as_array("alpha", x).astype(t.dtype)

    return jax.tree.map(leaf, alpha(t), is_leaf=is_array_like)


@compiled
def _range_of(function: TracedFunction, t0: Array, t1: Array) -> tuple[Any, ...]:
    found = jax.vmap(function)(times_inside(t0, t1))
    low, high = (jax.tree.map(functools.partial(x, axis=0), found) for x in (jnp.min, jnp.max))
    return low, high, jax.tree.map(jnp.ceil, high)


def _with_variable_order(inputs: Inputs, problem: Problem, alpha: Any, kind: Kind) -> Problem:
    if problem.lower_orders or kind.features:
        raise ValueError(
            "A variable order is Caputo's, from the left, and has no lower_orders. Leave out kind "
            "and lower_orders, or make alpha a number."
        )
    layout: Layout = problem.layout

    def flat(t: Array, alpha: Any) -> Array:
        orders = layout.as_real(_orders_at(t, alpha), for_both_parts=True)
        return problem.with_parameters(orders.ravel())

    order = trace_function(inputs, "alpha", flat, [()], alpha)
    variable = VariableOrder(order, problem.with_parameters(problem.alpha.ravel()))
    return dataclasses.replace(problem, field=variable.field(problem.field), kind=variable)
