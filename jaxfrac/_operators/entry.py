"""`derivative` and `integral`: read the call, and hand it to `functions` or to `samples`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arguments import (
    KindList,
    as_array,
    check_kind,
    check_signature,
    trace_function,
    trace_scalar,
)
from .._kinds import CAPUTO, Clock, Kind, Kinds, Mirrored, OnWholeLine, Riesz
from .._support.arrays import is_traced, within_span
from .._support.checks import check_count, real_array
from .._support.inputs import Inputs
from .._support.layout import Layout, is_array_like
from .._support.programs import compiled
from .functions import of_function, to_rounding
from .operator import Operator
from .sample_times import Spacing, distinct_samples, read_sample_times, require_increasing
from .samples import of_samples
from .two_sided_functions import of_two_sided_function
from .two_sided_samples import near_one, of_two_sided_samples

# A cubic through samples has no higher derivative, and their kernels lose digits above order 4.
_HIGHEST = 4
_HIGHEST_OF_SAMPLES = 3
_HIGHEST_INTEGRAL = 20


def derivative(
    y: Any,
    t: ArrayLike,
    order: Any,
    *,
    t0: Any = 0,
    kind: Kinds = CAPUTO,
    panels: int | None = None,
    t_span: Any = None,
) -> Any:
    r"""The fractional derivative $D^\mathrm{order} y$ from `t0`, of a function or of samples.

    A function's is right to near rounding, also if it behaves like a power of t - t0. That of
    samples is exact for the cubics through them, so its error is $O(h^{4 - \mathrm{order}})$.

    Args:
        y: a function of one time, written with `jax.numpy`. Or samples at the times `t`, time
            first. The values may be real or complex arrays, or a pytree of them.
        t: for a function, any array of times from `t0` on. For samples, their increasing times, of
            which the first is the start.
        order: above 0 and up to 4, or 3 for samples. A function `order(t)` gives each time its own.
        t0: the start, for a function.
        kind: as in `solve_bvp`. Under `Riesz` and `TwoSided`, y keeps its end values outside the
            span, and samples stand for the cubic spline through them. At the ends themselves the
            result is in general infinite, and that of a function is NaN.
        panels: a function is integrated on so many equal pieces, each good for about two
            oscillations. None is 4 under `jit`, `vmap` or `grad`. A plain call then checks it
            against 1,024 and takes more as needed, or emits `AccuracyWarning`.
        t_span: `(t0, t1)` in place of `t0`, for a function. A kind that looks right needs it.

    Returns:
        One value for each time. Where a traced input is invalid, all are NaN.

    Examples:
        >>> print(jf.derivative(jnp.sqrt, jnp.array([0.0, 1.0]), 0.5).round(8))
        [0.88622693 0.88622693]
    """
    return _apply(_Call(y, t, order, t0, t_span, panels, is_integral=False), check_kind(kind))


def integral(
    y: Any,
    t: ArrayLike,
    order: Any,
    *,
    t0: Any = 0,
    kind: Kinds = CAPUTO,
    panels: int | None = None,
    t_span: Any = None,
) -> Any:
    r"""The fractional integral from `t0` that belongs to `kind`, by default

    $$I^a y(t) = \frac{1}{\Gamma(a)} \int_{t_0}^t (t - s)^{a - 1} y(s) \, ds.$$

    The arguments are those of `derivative`. The order may be up to 20, or 4 for samples, whose
    error is $O(h^4)$. That of a right-sided kind is from t to the end of the span. `Riesz` and
    `TwoSided` have none: `solve_bvp` inverts them.

    Examples:
        >>> t = jnp.linspace(0, 1, 11)
        >>> print(f"{jf.integral(t**2, t, 0.5)[-1]:.8f}")
        0.60180222
    """
    return _apply(_Call(y, t, order, t0, t_span, panels, is_integral=True), check_kind(kind))


class _Call(NamedTuple):
    """As the user gave them."""

    y: Any
    t: Any
    order: Any
    t0: Any
    t_span: Any
    panels: Any
    is_integral: bool


def _apply(call: _Call, kind: Kind) -> Any:
    if call.is_integral and kind.has_two_sided:
        raise ValueError(
            "Riesz and TwoSided have no integral of their own. To invert them, solve "
            "D^alpha y = f with jaxfrac.solve_bvp."
        )
    if isinstance(kind, KindList):
        return _apply_by_component(call, kind)
    # A list of numbers is one array, and a function has no precision of its own.
    inputs = Inputs(call.y, call.t, call.order, call.t0, call.t_span, kind)
    t0 = inputs.scalar("t0", call.t0)
    if callable(call.y):
        return _apply_to_function(inputs, call, t0, kind)
    if call.t_span is not None:
        raise ValueError("Samples bring their own ends, the first and last of t. Leave out t_span.")
    t = read_sample_times(inputs, call.t, t0)
    y, layout = _read_samples(call.y, len(t), inputs.dtype)
    if not kind.is_right:
        return _apply_to_samples(inputs, call._replace(y=y, t=t), layout, kind)
    order = Mirrored(call.order) if callable(call.order) else call.order
    mirrored = call._replace(y=_backward(y), t=t[-1] - t[::-1], order=order)
    if callable(order):  # which needs the times themselves
        mirrored = mirrored._replace(t=-t[::-1].astype(inputs.dtype))
    return _backward(_apply_to_samples(inputs, mirrored, layout, kind))


def _backward(samples: Any) -> Any:
    return jax.tree.map(lambda x: x[::-1], samples)


def _apply_by_component(call: _Call, kinds: KindList) -> Any:
    found = [_apply(call, kind) for kind in kinds.distinct]
    layout = Layout.of(found[0], leading=np.ndim(call.t))
    places = layout.real_parts(kinds.members(layout))

    def choose(place: np.ndarray, *candidates: Array) -> Array:
        place = np.broadcast_to(place.astype(np.int32), candidates[0].shape)
        return jax.lax.select_n(place, *candidates)

    return jax.tree.map(choose, places, *found)


def _apply_to_function(inputs: Inputs, call: _Call, t0: Any, kind: Kind) -> Any:
    t = inputs.number("t", call.t)
    t0, t1 = _read_ends(inputs, t, t0, call.t_span, kind)
    highest = _HIGHEST_INTEGRAL if call.is_integral else _HIGHEST
    operator = _read_operator(inputs, call.order, t.ravel(), kind, highest, call.is_integral)
    clock = kind.clock(inputs, t0, _end(t, t0), functools.partial(trace_scalar, inputs))
    check_signature("y", call.y, ["t"])
    function = trace_function(inputs, "y", _mirrored if kind.is_right else _value, [()], call.y)
    rule: Callable[..., Any] = of_function
    if kind.is_right:
        t, t0 = -t, -t1
    elif kind.has_two_sided:
        rule = of_two_sided_function
        operator = dataclasses.replace(operator, t1=t1)
    given = function, t, t0, clock, operator, inputs.valid
    if call.panels is not None:
        return rule(check_count("panels", call.panels, 4096, least=2), *given)[0]
    return to_rounding(rule, *given)


def _read_ends(inputs: Inputs, t: Any, t0: Any, t_span: Any, kind: Kind) -> tuple[Any, Any]:
    """Of a function's span. The right one is None if it is neither given nor needed."""
    if t_span is None:
        if kind.is_right or kind.has_two_sided:
            raise ValueError(
                "This kind looks to the right, so a function needs both its ends. Pass "
                "t_span=(t0, t1)."
            )
        message = "The times must not lie before t0 = {1}, got {0}."
        inputs.require(lambda t, t0: t >= t0, t, t0, otherwise=message)
        return t0, None
    start, end = inputs.interval("t_span", t_span)
    message = "t_span starts at {1}, but t0 = {0}. Leave t0 out."
    inputs.require(lambda t0, start: (t0 == 0) | (t0 == start), t0, start, otherwise=message)
    message = "The times must lie in t_span = ({1}, {2}), got {0}."
    inputs.require(within_span, t, start, end, otherwise=message)
    return start, end


def _apply_to_samples(inputs: Inputs, call: _Call, layout: Layout, kind: Kind) -> Any:
    """Its `y` and `t` have been read."""
    y = call.y
    t = call.t
    is_integral = call.is_integral
    rounded = t.astype(inputs.dtype)
    clock = kind.clock(inputs, rounded[0], rounded[-1], functools.partial(trace_scalar, inputs))
    if clock is not None:
        require_increasing(inputs, rounded, "Measure time from the first sample.")
        t = _rises(clock, rounded)
        t = t if is_traced(t) else np.asarray(t)
    if (kept := distinct_samples(t, inputs.dtype)) is not None:
        y, t, rounded = jax.tree.map(lambda x: x[kept], (y, t, rounded))
    highest = _HIGHEST if is_integral else _HIGHEST_OF_SAMPLES
    operator = _read_operator(inputs, call.order, rounded, kind, highest, is_integral)

    # The start is taken off before the times are rounded to the precision of the samples.
    grid = Spacing.of(t, inputs.dtype)
    elapsed = (t - t[0]).astype(inputs.dtype)
    if elapsed.dtype != t.dtype and not grid.is_equal:
        require_increasing(inputs, elapsed, "Turn on jax_enable_x64, and pass y as float64.")
    given = y, elapsed, operator, grid, layout, inputs.valid
    found = _of_two_sided(*given) if kind.has_two_sided else of_samples(*given)
    if kept is None:
        return found
    # A sample that was dropped gets the result of the one whose time it repeats.
    return jax.tree.map(lambda x: x[np.cumsum(kept) - 1], found)


def _of_two_sided(
    y: Any, t: Any, operator: Operator, grid: Spacing, layout: Layout, valid: Any
) -> Any:
    if len(t) < 4:
        raise ValueError(f"Riesz and TwoSided need at least four samples, got {len(t)}.")
    order = operator.order
    is_near = is_traced(order) or (abs(order - 1) < near_one(order.dtype)).any()
    may_be_near_one = isinstance(operator.two_sided, Riesz) and bool(is_near)
    return of_two_sided_samples(y, t, operator, grid, layout, valid, may_be_near_one)


def _end(t: Any, t0: Any) -> Any:
    """Of the span on which a change of variable is needed. It is never empty."""
    xp: Any = jnp if is_traced(t, t0) else np
    latest = t.max(initial=-np.inf)
    return xp.where(latest > t0, latest, t0 + 1e-3 * (1 + abs(t0))).astype(t.dtype)


def _read_operator(
    inputs: Inputs, order: Any, t: Any, kind: Kind, highest: int, is_integral: bool
) -> Operator:
    if callable(order):
        order = _at_each(trace_scalar(inputs, "order", order), t)
    elif np.ndim(order) and not is_traced(order):
        raise ValueError(
            f"order must be one number or a function of time, got shape {np.shape(order)}. The "
            "times come second and the order third. For several orders, use jax.vmap."
        )
    else:
        order = inputs.scalar("order", order)
    inputs.require_range(
        "order", order, 0, highest, " For an integral, use jaxfrac.integral." * (not is_integral)
    )
    checked = kind.checked(inputs, 0 * order if is_integral else order)
    if isinstance(checked, OnWholeLine):
        return Operator(order, None, None, (2,), checked)
    rate = getattr(checked, "rate", None)
    beta = getattr(checked, "beta", None)
    if is_integral:
        return Operator(order, rate, None, (0,))
    if is_traced(order):
        wholes = range(1, 1 + (highest if beta is None else 2))
    else:
        wholes = range(math.ceil(order.min(initial=highest)), math.ceil(order.max(initial=1)) + 1)
    return Operator(order, rate, beta, tuple(wholes) or (1,))


def _read_samples(y: Any, count: int, dtype: np.dtype) -> tuple[Any, Layout]:
    def leaf(x: Any) -> Any:
        x = real_array("y", x, or_complex=True)
        if x.shape[:1] != (count,):
            raise ValueError(
                f"y must be a function, or have one sample for each of the {count} times on its "
                f"first axis. Got shape {x.shape}."
            )
        wanted = np.result_type(dtype, np.complex64) if np.iscomplexobj(x) else dtype
        return x if x.dtype == wanted else x.astype(wanted)

    y = jax.tree.map(leaf, y, is_leaf=is_array_like)
    return y, Layout.of(y, leading=1)


def _value(t: Array, y: Any) -> Any:
    def leaf(x: Any) -> Array:
        x = as_array("y", x)
        return x.astype(np.result_type(t.dtype, np.complex64) if jnp.iscomplexobj(x) else t.dtype)

    return jax.tree.map(leaf, y(t), is_leaf=is_array_like)


def _mirrored(t: Array, y: Any) -> Any:
    return _value(-t, y)


@compiled
def _at_each(function: Any, t: Array) -> Array:
    return jax.vmap(function)(t)


@compiled
def _rises(clock: Clock, t: Array) -> Array:
    return jax.vmap(clock.rise)(t)
