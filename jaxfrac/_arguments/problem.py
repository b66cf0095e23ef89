"""The user's equation: checked and traced on the host, then made an `Equation`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._adaptive import Goal
from .._methods import Adaptive, Method
from .._support.checks import show
from .._volterra import Equation, Field
from .functions import check_signature, real_result, trace_function
from .goal import read_goal
from .numbers import Inputs, Shape, length_of


class Stride(NamedTuple):
    """Steps `factor` times as long as the method's own, and where a search with them starts."""

    factor: Any
    y0: Any
    dy0: Any


class _ZeroAfter(eqx.Module):
    field: Field
    t1: Array
    slack: Array

    def __call__(self, t: Array, states: Array) -> Array:
        rates = self.field(jnp.minimum(t, self.t1), states)
        return jnp.where(t <= self.t1 + self.slack, rates, 0)


class Problem(eqx.Module):
    """All that the solvers share of a call, in the form in which it enters `jit`.

    With `Adaptive` there is a `goal`, and `method` holds only its `max_panels`.
    """

    field: Field
    alpha: Array
    lower_orders: tuple[Array, ...]
    t0: Array
    t1: Array
    shape: Shape = eqx.field(static=True)
    method: Any = eqx.field(static=True)
    goal: Goal | None
    stride: Stride | None = None
    lean: bool = eqx.field(static=True, default=False)

    def flat(self, value: Any) -> Array:
        """A scalar or an array of the state's shape, as one value for each component."""
        return jnp.broadcast_to(value, self.shape).ravel()

    def flat_initial(self, initial: tuple[Any, ...]) -> tuple[Array, ...]:
        """Each derivative at t0 counts only where the order exceeds it."""
        y0, *derivatives = map(self.flat, initial)
        return y0, *(jnp.where(self.alpha.ravel() > k, x, 0) for k, x in enumerate(derivatives, 1))

    def equation(self, above_one: bool) -> Equation:
        """`above_one` promises that every order exceeds 1."""
        field, t1, length = self.field, self.t1, self.t1 - self.t0
        if self.stride is not None:
            field = _ZeroAfter(field, t1, 1e-3 * length)
            t1 = t1 + (self.stride.factor - 1) * length
        return Equation(
            field,
            self.alpha.ravel(),
            jnp.array(self.lower_orders, self.t0.dtype),
            self.t0,
            t1,
            math.prod(self.shape),
            smooth=above_one and not self.lower_orders,
            lean=self.lean,
        )


def read_problem(
    inputs: Inputs,
    f: Any,
    alpha: Any,
    t_span: Any,
    shape: Shape,
    args: Any,
    method: Any,
    lower_orders: Any,
) -> Problem:
    """Check the arguments that every solver takes. `alpha` has been read already."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {show(args)}. For one, write args=(value,).")
    if not isinstance(method, Method | Adaptive):
        raise TypeError(
            "method must be an instance of Adaptive, Collocation, BDF2, Trapezoid or ABM, such as "
            f"jaxfrac.Adaptive(rtol=1e-8), got {method!r}."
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
    advice = " Parameters go in args, and derivatives of y are asked for with lower_orders."
    check_signature("f", f, names + [f"args[{k}]" for k in range(len(args))], advice)
    t0, t1 = inputs.interval("t_span", t_span)
    message = (
        f"t_span = ({{}}, {{}}) is too short to resolve in {inputs.dtype} so far from 0. Measure "
        "time from the start of the span or, in float32, turn on jax_enable_x64."
    )
    rounding = 1e3 * float(jnp.finfo(inputs.dtype).eps)
    inputs.require(lambda a, b: b - a > rounding * abs(a), t0, t1, otherwise=message)
    field = _trace_field(inputs, f, args, shape, channels=1 + len(lower_orders))
    goal = None
    if isinstance(method, Adaptive):
        goal, method = read_goal(inputs, method, t0, t1), Adaptive(max_panels=method.max_panels)
    return Problem(field, alpha, lower_orders, t0, t1, shape, method, goal)


def _trace_field(inputs: Inputs, f: Any, args: Any, shape: Shape, channels: int) -> Field:
    def field(t: Array, states: Array, f: Callable[..., Any], args: tuple[Any, ...]) -> Array:
        rates = real_result("f", f(t, *(channel.reshape(shape) for channel in states), *args))
        if rates.shape != shape:
            raise ValueError(
                f"f must return the shape of y, {shape}, but returned {rates.shape}. The "
                "state takes its shape from the initial or boundary data. To solve a batch of "
                "problems, use jax.vmap or jaxfrac.sweep."
            )
        return rates.astype(inputs.dtype).ravel()

    shapes = (), (channels, math.prod(shape))
    return trace_function(inputs, "f", field, shapes, f, tuple(args))


def read_orders(inputs: Inputs, alpha: Any, above: int, up_to: int, advice: str = "") -> Any:
    alpha = inputs.number("alpha", alpha)
    if alpha.shape == (2,):
        advice += " If that is the span: alpha comes second, and t_span third."
    inputs.require_range("alpha", alpha, above, up_to, advice)
    return alpha
