"""Trace conditions that are a function: of the two ends, or of the whole solution."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._panels import Probes
from .._support.arrays import is_traced, within_span
from .._support.checks import real_array, show
from .._support.inputs import Inputs
from .._support.layout import Layout
from .._tracing import TracedFunction
from .functions import as_array, check_signature, trace_function
from .orders import Orders

_BY_POSITION = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_ON_SIGNATURES = (
    " It is bc(ya, yb) at orders up to 1, and bc(ya, dya, yb, dyb) above. It also gets "
    "the solver's unknowns=, if any. Close over other parameters. For a function of the whole "
    "solution, use Conditions(bc)."
)
_NONE_AT_ORDER_0 = "A component of order 0 takes no condition. "


class ComplexResiduals(ValueError):
    """The conditions of a complex state return a wrong number of residuals."""


def _miscount(layout: Layout, message: str) -> ValueError:
    return (ComplexResiduals if any(layout.is_complex) else ValueError)(message)


def are_at_most_one(alpha: Any) -> bool:
    """Whether all orders are known to be."""
    return not is_traced(alpha) and all((x <= 1).all() for x in jax.tree.leaves(alpha))


def takes_two_ends(bc: Any, alpha: Any, has_unknowns: bool) -> bool:
    """Whether `bc` is SciPy's `bc(ya, yb)`. Its signature tells where the orders do not."""
    if not callable(bc):
        return False
    if not is_traced(alpha):
        return are_at_most_one(alpha)
    try:
        parameters = inspect.signature(bc, follow_wrapped=False).parameters.values()
    except ValueError:  # some built-in callables have no signature
        return False
    required = sum(x.default is x.empty and x.kind in _BY_POSITION for x in parameters)
    return required == 2 + has_unknowns and all(x.kind != x.VAR_POSITIONAL for x in parameters)


def trace_end_function(
    inputs: Inputs,
    bc: Callable[..., Any],
    layout: Layout,
    unknowns: Layout | None,
    count: int,
    advice: str,
    algebraic: int,
) -> tuple[TracedFunction, int]:
    """The function of a `Coupled`, and the number of its residuals.

    `bc` gets `count` values at each end. `advice` says how to give the state another shape. So
    many components are `algebraic`.
    """
    extra = 0 if unknowns is None else unknowns.size
    names = [["ya", "yb"], ["ya", "dya", "yb", "dyb"]][count - 1] + ["unknowns"] * bool(extra)
    check_signature("bc", bc, names, _ON_SIGNATURES)

    def residual(initial: Array, ends: Array, bc: Callable[..., Any]) -> Array:
        states = map(layout.unflatten, [*initial[:count], *ends[:count]])
        return _flat_residuals(inputs, bc(*states, *_parameters(initial, layout, unknowns)))

    with _explaining_indices(layout, advice):
        function = trace_function(inputs, "bc", residual, 2 * [(2, layout.size + extra)], bc)
    needed = count * (layout.size - algebraic) + extra
    if (found := function.result_shapes().size) != needed:
        raise _miscount(
            layout,
            f"bc must return {needed} residuals, {['one', 'two'][count - 1]} "
            f"for each component of a state of shape {layout}"
            f"{' and one for each unknown' * bool(extra)}, but returned {found}. "
            f"{_NONE_AT_ORDER_0 * bool(algebraic)}"
            f"{'A complex number counts as two. ' * any(layout.is_complex)}{advice}",
        )
    return function, found


class _Probe:
    """The y that a function of `Conditions` is given. `read` gets the index of a `Probes` field."""

    def __init__(self, layout: Layout, read: Callable[[int, Any, Any], Any]) -> None:
        self._layout = layout
        self._read = read

    def __call__(self, t: Any) -> Any:
        return self._at(0, t, 0)

    def __getitem__(self, index: Any) -> Any:
        raise TypeError("The y of Conditions is a function of time. Write y(t), or y(t)[index].")

    def derivative(self, t: Any, order: Any = 1) -> Any:
        return self._at(1, t, order)

    def integral(self, t: Any, order: Any = 1) -> Any:
        return self._at(2, t, order)

    def _at(self, kind: int, t: Any, order: Any) -> Any:
        t = real_array("A time in Conditions", t)
        order = real_array("An order in Conditions", order)
        if order.ndim:
            raise ValueError(f"An order in Conditions must be one number, got {show(order)}.")
        flat = self._read(kind, t.ravel(), order)
        return self._layout.unflatten(flat.reshape(*t.shape, flat.shape[-1]))


def trace_conditions(
    inputs: Inputs,
    function: Any,
    orders: Orders,
    t_span: Any,
    layout: Layout,
    unknowns: Layout | None,
    advice: str,
) -> tuple[TracedFunction, Probes, int]:
    """The function of a `Coupled`, its probes, and the number of its residuals."""
    extra = 0 if unknowns is None else unknowns.size
    names = ["y"] + ["unknowns"] * bool(extra)
    check_signature("The function of Conditions", function, names, " Close over any parameters.")
    with _explaining_indices(layout, advice):
        probes = _find_probes(inputs, function, layout, unknowns)
    _check_probes(inputs, probes, orders, t_span)
    counts = [len(times) for times, _ in probes]

    def residual(initial: Array, probed: Array, function: Callable[..., Any]) -> Array:
        starts = np.cumsum([0, *counts]).tolist()

        def read(kind: int, times: Any, _: Any) -> Array:
            starts[kind] += len(times)
            return probed[starts[kind] - len(times) : starts[kind]]

        returned = function(_Probe(layout, read), *_parameters(initial, layout, unknowns))
        return _flat_residuals(inputs, returned)

    shapes = [(rows, layout.size + extra) for rows in (1, sum(counts))]
    traced = trace_function(inputs, "Conditions", residual, shapes, function)
    return traced, probes, traced.result_shapes().size


def _find_probes(inputs: Inputs, function: Any, layout: Layout, unknowns: Layout | None) -> Probes:
    """Call it with a y of NaN, and note what it asks for. A time that depends on y is NaN too."""
    asked: list[list[Any]] = [[np.zeros((2, 0), inputs.dtype)] for _ in Probes._fields]

    def note(kind: int, times: Any, order: Any) -> np.ndarray:
        xp: Any = jnp if is_traced(times, order) else np
        asked[kind].append(xp.stack(xp.broadcast_arrays(times, order)).astype(inputs.dtype))
        return np.full((len(times), layout.size), np.nan, inputs.dtype)

    blank = np.full((1, layout.size + (unknowns.size if unknowns else 0)), np.nan, inputs.dtype)
    try:
        function(_Probe(layout, note), *_parameters(blank, layout, unknowns))
        joined: Any = [tuple((jnp if is_traced(x) else np).concatenate(x, axis=1)) for x in asked]
    except jax.errors.UnexpectedTracerError as error:
        raise TypeError(
            "The y of Conditions cannot be called inside jax.vmap or a JAX loop. Give it an array "
            "of times, as in y(jnp.linspace(0, 1, 5))."
        ) from error
    if not any(len(times) for times, _ in joined):
        raise ValueError("The function of Conditions never uses y. Call it, as in y(0) - 1.")
    return Probes(*joined)


def _check_probes(inputs: Inputs, probes: Probes, alpha: Orders, t_span: Any) -> None:
    t0, t1 = inputs.span(t_span)
    for times, orders in probes:
        message = (
            "The times and orders in Conditions must not depend on y or the unknowns, or be NaN."
        )
        inputs.require(
            lambda t, order: (t == t) & (order == order), times, orders, otherwise=message
        )
        message = "Conditions uses the times {}, which must lie in t_span = ({}, {})."
        inputs.require(within_span, times, t0, t1, otherwise=message)
    message = "A derivative in Conditions needs an order above 0 and up to alpha, got {} and {}."

    def is_offered(order: Any, values: Any) -> Any:
        return (order > 0) & ((order[:, None] <= values.ravel()) | alpha.zeros.ravel()).all(axis=1)

    inputs.require(is_offered, probes.derivatives[1], alpha.values, otherwise=message)
    message = "The order of an integral in Conditions must be positive and finite, got {}."
    inputs.require(lambda b: (b > 0) & (b < np.inf), probes.integrals[1], otherwise=message)


def count_initial_values(
    inputs: Inputs, orders: Orders, layout: Layout, residuals: int, advice: str
) -> tuple[int, bool]:
    """The most initial values in a component, and whether every order is known to exceed 1.

    Traced orders do not say, so there the number of `residuals` for the state does.
    """
    alpha = orders.values
    differential = layout.size - int(orders.zeros.sum())

    def needed(alpha: Any) -> Any:
        return (-(-alpha // 1)).sum() * (layout.size // alpha.size)

    if not is_traced(alpha):
        if needed(alpha) != residuals:
            raise _miscount(
                layout,
                f"Conditions must return {needed(alpha):.0f} residuals for alpha = {show(alpha)} "
                f"and a state of shape {layout}, one for each initial value, and one more for each "
                f"unknown. Without those for unknowns it returned {residuals}. "
                f"{_NONE_AT_ORDER_0 * orders.has_zero}{advice}",
            )
        return math.ceil(alpha.max()), bool(alpha.min() > 1)
    shared = alpha.size == 1
    if not differential <= residuals <= 4 * differential or (shared and residuals % layout.size):
        raise _miscount(
            layout,
            f"Conditions must return one residual for each initial value of a state of shape "
            f"{layout}, and one more for each unknown. Without those it returned {residuals}.",
        )
    inputs.require(lambda a: needed(a) == residuals, alpha, otherwise="")
    count = residuals // layout.size if shared else min(4, residuals - differential + 1)
    return count, shared and count > 1


def _parameters(initial: Any, layout: Layout, unknowns: Layout | None) -> list[Any]:
    return [] if unknowns is None else [unknowns.unflatten(initial[0, layout.size :])]


def _flat_residuals(inputs: Inputs, returned: Any) -> Array:
    leaves = [as_array("bc", part) for part in jax.tree.leaves(returned) or [None]]
    if any(leaf.dtype == bool for leaf in leaves):
        raise TypeError(
            "The conditions returned a comparison. Return residuals, which vanish at the solution: "
            "y(1) - 2 in place of y(1) == 2."
        )
    return jnp.asarray(Layout.of(leaves).flatten(dict(enumerate(leaves)))).astype(inputs.dtype)


@contextlib.contextmanager
def _explaining_indices(layout: Layout, advice: str) -> Iterator[None]:
    try:
        yield
    except IndexError as error:
        raise ValueError(
            f"{advice} As it is, bc indexes past a state of shape {layout}."
        ) from error
    except TypeError as error:
        if layout.size > 1 or "iter" not in str(error):
            raise
        raise TypeError(f"{advice} As it is, bc unpacks a state that is one number.") from error
