"""The user's equation: checked and traced on the host, then made a `Problem`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Field
from .._problem import Method, Problem
from .._shooting import Rule
from .._support.checks import show
from .._support.inputs import Inputs, length_of
from .._support.layout import Layout
from .functions import check_signature, flat_state, trace_function


def read_problem(
    inputs: Inputs,
    f: Any,
    alpha: Any,
    t_span: Any,
    layout: Layout,
    args: Any,
    method: Any,
    lower_orders: Any,
    estimate_error: Any,
    unknowns: Layout | None = None,
    delays: int = 0,
) -> Problem:
    """Check the arguments that every solver takes. `alpha` has been read already."""
    alpha = layout.as_real(alpha, for_both_parts=True)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {show(args)}. For one, write args=(value,).")
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance of one of jaxfrac's methods, such as jaxfrac.BDF2(1024) or "
            f"jaxfrac.Adaptive(rtol=1e-8), got {method!r}."
            + " SciPy's methods are for whole orders: Adaptive does their job."
            * isinstance(method, str)
            + " That is a rule: pass it as shooting." * isinstance(method, Rule)
        )
    if length_of(lower_orders) is None:
        raise TypeError(
            f"lower_orders must be a tuple, got {show(lower_orders)}. For one, write "
            "lower_orders=(order,)."
        )
    lower_orders = tuple(inputs.scalar("each of lower_orders", b) for b in lower_orders)
    for order in lower_orders:
        message = "Each of lower_orders must lie above 0 and below alpha, got {} with alpha = {}."
        inputs.require(lambda b, a: (b > 0) & (b < a), order, alpha, otherwise=message)

    names = ["t", "y", *(f"D^b{k + 1} y" for k in range(len(lower_orders)))]
    names += [f"y(t - delays[{k}])" for k in range(delays)]
    names += ["unknowns"] * (unknowns is not None)
    advice = " Parameters go in args, and derivatives of y are asked for with lower_orders."
    advice += " f needs a parameter for each of delays." if delays else " Past values need delays."
    check_signature("f", f, names + [f"args[{k}]" for k in range(len(args))], advice)
    t0, t1 = inputs.interval("t_span", t_span)
    message = (
        f"t_span = ({{}}, {{}}) is too short to resolve in {inputs.dtype} so far from 0. Measure "
        "time from the start of the span or, in float32, turn on jax_enable_x64."
    )
    rounding = 1e3 * float(jnp.finfo(inputs.dtype).eps)
    inputs.require(lambda a, b: b - a > rounding * abs(a), t0, t1, otherwise=message)
    field = _trace_field(inputs, f, args, layout, unknowns, 1 + len(lower_orders) + delays)
    estimates = bool(estimate_error) and not method.always_estimates
    return Problem(field, alpha, lower_orders, t0, t1, layout, unknowns, estimates)


def _trace_field(
    inputs: Inputs, f: Any, args: Any, layout: Layout, unknowns: Layout | None, channels: int
) -> Field:
    extra = 0 if unknowns is None else unknowns.size

    def field(t: Array, states: Array, f: Callable[..., Any], args: tuple[Any, ...]) -> Array:
        found = [] if unknowns is None else [unknowns.unflatten(states[0, layout.size :])]
        rates = flat_state("f", f(t, *map(layout.unflatten, states), *found, *args), layout)
        return (
            jnp.pad(rates.astype(inputs.dtype), (0, extra)) if extra else rates.astype(inputs.dtype)
        )

    return trace_function(inputs, "f", field, [(), (channels, layout.size + extra)], f, tuple(args))


def read_orders(inputs: Inputs, alpha: Any, above: int, up_to: int, advice: str = "") -> Any:
    alpha = inputs.state("alpha", alpha, or_complex=False)
    check_orders(inputs, alpha, above, up_to, advice)
    return alpha


def check_orders(inputs: Inputs, alpha: Any, above: int, up_to: int, advice: str = "") -> None:
    if getattr(alpha, "shape", None) == (2,):
        advice += " If that is the span: alpha comes second, and t_span third."
    for orders in jax.tree.leaves(alpha):
        inputs.require_range("alpha", orders, above, up_to, advice)
