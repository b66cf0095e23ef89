"""`derivative` and `integral`: read the call, and hand it to `functions` or to `samples`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arguments import as_array, check_kind, check_signature, trace_function, trace_scalar
from .._kinds import CAPUTO, Clock, Kind
from .._support.arrays import is_traced
from .._support.checks import check_count, real_array
from .._support.inputs import Inputs
from .._support.layout import Layout, is_array_like
from .._support.programs import compiled
from .functions import of_function, to_rounding
from .operator import Operator
from .sample_times import Spacing, distinct_samples, read_sample_times, require_increasing
from .samples import of_samples

# A cubic through samples has no higher derivative, and their kernels lose digits above order 4.
_HIGHEST = 4
_HIGHEST_OF_SAMPLES = 3
_HIGHEST_INTEGRAL = 20


def derivative(
    y: Any, t: ArrayLike, order: Any, *, t0: Any = 0, kind: Kind = CAPUTO, panels: int | None = None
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
        kind: as in `solve_ivp`.
        panels: a function is integrated on so many equal pieces, each good for about two
            oscillations. None is 4 under `jit`, `vmap` or `grad`. A plain call then checks it
            against 1,024 and takes more as needed, or emits `AccuracyWarning`.

    Returns:
        One value for each time. Where a traced input is invalid, all are NaN.

    Examples:
        >>> print(jf.derivative(jnp.sqrt, jnp.array([0.0, 1.0]), 0.5).round(8))
        [0.88622693 0.88622693]
    """
    return _apply(y, t, order, t0, kind, panels, is_integral=False)


def integral(
    y: Any, t: ArrayLike, order: Any, *, t0: Any = 0, kind: Kind = CAPUTO, panels: int | None = None
) -> Any:
    r"""The fractional integral from `t0` that belongs to `kind`, by default

    $$I^a y(t) = \frac{1}{\Gamma(a)} \int_{t_0}^t (t - s)^{a - 1} y(s) \, ds.$$

    The arguments are those of `derivative`. The order may be up to 20, or 4 for samples, whose
    error is $O(h^4)$.

    Examples:
        >>> t = jnp.linspace(0, 1, 11)
        >>> print(f"{jf.integral(t**2, t, 0.5)[-1]:.8f}")
        0.60180222
    """
    return _apply(y, t, order, t0, kind, panels, is_integral=True)


def _apply(y: Any, t: Any, order: Any, t0: Any, kind: Any, panels: Any, is_integral: bool) -> Any:
    # A list of numbers is one array, and a function has no precision of its own.
    inputs = Inputs(y, t, order, t0, check_kind(kind))
    t0 = inputs.scalar("t0", t0)
    if not callable(y):
        return _apply_to_samples(
            inputs, y, read_sample_times(inputs, t, t0), order, kind, is_integral
        )
    t = inputs.number("t", t)
    message = "The times must not lie before t0 = {1}, got {0}."
    inputs.require(lambda t, t0: t >= t0, t, t0, otherwise=message)
    highest = _HIGHEST_INTEGRAL if is_integral else _HIGHEST
    operator = _read_operator(inputs, order, t.ravel(), kind, highest, is_integral)
    clock = kind.clock(inputs, t0, _end(t, t0), functools.partial(trace_scalar, inputs))
    check_signature("y", y, ["t"])
    function = trace_function(inputs, "y", _value, [()], y)
    call = function, t, t0, clock, operator, inputs.valid
    if panels is not None:
        return of_function(check_count("panels", panels, 4096, least=2), *call)[0]
    return to_rounding(*call)


def _apply_to_samples(
    inputs: Inputs, y: Any, t: Any, order: Any, kind: Kind, is_integral: bool
) -> Any:
    y, layout = _read_samples(y, len(t), inputs.dtype)
    rounded = t.astype(inputs.dtype)
    clock = kind.clock(inputs, rounded[0], rounded[-1], functools.partial(trace_scalar, inputs))
    if clock is not None:
        require_increasing(inputs, rounded, "Measure time from the first sample.")
        t = _rises(clock, rounded)
        t = t if is_traced(t) else np.asarray(t)
    if (kept := distinct_samples(t, inputs.dtype)) is not None:
        y, t, rounded = jax.tree.map(lambda x: x[kept], (y, t, rounded))
    highest = _HIGHEST if is_integral else _HIGHEST_OF_SAMPLES
    operator = _read_operator(inputs, order, rounded, kind, highest, is_integral)

    # The start is taken off before the times are rounded to the precision of the samples.
    grid = Spacing.of(t, inputs.dtype)
    elapsed = (t - t[0]).astype(inputs.dtype)
    if elapsed.dtype != t.dtype and not grid.is_equal:
        require_increasing(inputs, elapsed, "Turn on jax_enable_x64, and pass y as float64.")
    found = of_samples(y, elapsed, operator, grid, layout, inputs.valid)
    if kept is None:
        return found
    # A sample that was dropped gets the result of the one whose time it repeats.
    return jax.tree.map(lambda x: x[np.cumsum(kept) - 1], found)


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


@compiled
def _at_each(function: Any, t: Array) -> Array:
    return jax.vmap(function)(t)


@compiled
def _rises(clock: Clock, t: Array) -> Array:
    return jax.vmap(clock.rise)(t)
