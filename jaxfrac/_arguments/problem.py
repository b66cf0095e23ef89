"""The user's equation: checked and traced on the host, then made a `Problem`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Field
from .._problem import Method, Problem
from .._shooting import Rule
from .._support.checks import show
from .._support.inputs import Inputs, length_of
from .._support.layout import Layout
from .functions import check_signature, flat_state, trace_function
from .integrals import ReadIntegral, read_integral
from .orders import Orders


def read_problem(
    inputs: Inputs,
    f: Any,
    orders: Orders,
    t_span: Any,
    layout: Layout,
    args: Any,
    method: Any,
    lower_orders: Any,
    estimate_error: Any,
    unknowns: Layout | None = None,
    delays: int = 0,
    integrals: Sequence[Any] = (),
) -> Problem:
    """Check the arguments that every solver takes. The `orders` have been checked already."""
    alpha, zeros = orders.flat(layout)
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
        if zeros.all():
            raise ValueError("An equation of order 0 has no lower_orders. Leave them out.")
        message = "Each of lower_orders must lie above 0 and below alpha, got {} with alpha = {}."
        inputs.require(lambda b, a: (b > 0) & ((b < a) | zeros), order, alpha, otherwise=message)

    names = ["t", "y", *(f"D^b{k + 1} y" for k in range(len(lower_orders)))]
    names += [f"y(t - delays[{k}])" for k in range(delays)]
    names += [f"integrals[{k}]" for k in range(len(integrals))]
    names += ["unknowns"] * (unknowns is not None)
    advice = " Parameters go in args, and derivatives of y are asked for with lower_orders."
    advice += " f needs a parameter for each of delays." if delays else " Past values need delays."
    advice += " f needs a parameter for each of integrals." * bool(integrals)
    check_signature("f", f, names + [f"args[{k}]" for k in range(len(args))], advice)
    t0, t1 = inputs.span(t_span)
    message = (
        f"t_span = ({{}}, {{}}) is too short to resolve in {inputs.dtype} so far from 0. Measure "
        "time from the start of the span or, in float32, turn on jax_enable_x64."
    )
    rounding = 1e3 * float(jnp.finfo(inputs.dtype).eps)
    inputs.require(lambda a, b: b - a > rounding * abs(a), t0, t1, otherwise=message)

    components = layout.size + (0 if unknowns is None else unknowns.size)
    read = [
        read_integral(inputs, f"integrals[{k}]", integral, layout, components)
        for k, integral in enumerate(integrals)
    ]
    algebraic = orders.algebraic(layout) if orders.has_zero else None
    channels = _Channels(layout, unknowns, len(lower_orders), delays, read, algebraic)
    return Problem(
        _trace_field(inputs, f, args, channels),
        alpha,
        lower_orders,
        t0,
        t1,
        layout,
        unknowns,
        estimate_error=bool(estimate_error) and not method.always_estimates,
        integrals=tuple(integral.traced for integral in read),
        algebraic=algebraic,
    )


class _Channels(NamedTuple):
    """The states of a `Field` hold y, the lower derivatives, the integrals and the delays."""

    layout: Layout
    unknowns: Layout | None
    lower_orders: int
    delays: int
    integrals: list[ReadIntegral]
    algebraic: tuple[int, ...] | None

    @property
    def shape(self) -> tuple[int, int]:
        of_integrals = sum(integral.traced.channels for integral in self.integrals)
        parameters = 0 if self.unknowns is None else self.unknowns.size
        return 1 + self.lower_orders + of_integrals + self.delays, self.layout.size + parameters

    def arguments(self, states: Array) -> list[Any]:
        """Those of the user's f, between t and `args`."""
        rows = iter(states)
        y = next(rows)
        lower = [next(rows) for _ in range(self.lower_orders)]
        if self.algebraic is not None:  # NaN fails a solve that uses what does not exist
            is_algebraic = np.isin(np.arange(len(y)), self.algebraic)
            lower = [jnp.where(is_algebraic, jnp.nan, x) for x in lower]
        integrals = [
            layout.unflatten(jnp.concatenate([next(rows) for _ in range(traced.channels)]))
            for traced, layout in self.integrals
        ]
        found = [] if self.unknowns is None else [self.unknowns.unflatten(y[self.layout.size :])]
        return [*map(self.layout.unflatten, [y, *lower, *rows]), *integrals, *found]


def _trace_field(inputs: Inputs, f: Any, args: Any, channels: _Channels) -> Field:
    parameters = channels.shape[1] - channels.layout.size

    def field(t: Array, states: Array, f: Callable[..., Any], args: tuple[Any, ...]) -> Array:
        returned = f(t, *channels.arguments(states), *args)
        rates = flat_state("f", returned, channels.layout).astype(inputs.dtype)
        return jnp.pad(rates, (0, parameters)) if parameters else rates

    try:
        return trace_function(inputs, "f", field, [(), channels.shape], f, tuple(args))
    except IndexError as error:
        if channels.layout.shapes == ((),):
            error.add_note(
                "The state is one number. For a system, give the initial or boundary data its "
                "shape, as in bc=([0, 0], [0, 0]), or give alpha an entry for each component."
            )
        raise
