"""The user's equation: checked and traced on the host, then made an `Equation`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._adaptive import Goal
from .._methods import Adaptive, Method
from .._shooting import Rule
from .._support.checks import show
from .._support.layout import Layout
from .._volterra import Equation, Field, with_finite_weights
from .functions import check_signature, flat_rates, trace_function
from .goal import read_goal
from .numbers import Inputs, length_of


class Stride(NamedTuple):
    """Steps `factor` times as long as the method's own, and where a search with them starts."""

    factor: Any
    initial: Any


class _ZeroAfter(eqx.Module):
    field: Field
    t1: Array
    slack: Array

    def __call__(self, t: Array, states: Array) -> Array:
        rates = self.field(jnp.minimum(t, self.t1), states)
        return jnp.where(t <= self.t1 + self.slack, rates, 0)


class Problem(eqx.Module):
    """All that the solvers share of a call, in the form in which it enters `jit`.

    With `Adaptive` there is a `goal`, and `method` holds only its `max_panels`. Unknown
    parameters follow the state, as further components whose rate is zero.
    """

    field: Field
    alpha: Array
    lower_orders: tuple[Array, ...]
    t0: Array
    t1: Array
    layout: Layout = eqx.field(static=True)
    unknowns: Layout | None = eqx.field(static=True)
    method: Any = eqx.field(static=True)
    goal: Goal | None
    stride: Stride | None = None
    lean: bool = eqx.field(static=True, default=False)

    @property
    def components(self) -> int:
        return self.layout.size + (0 if self.unknowns is None else self.unknowns.size)

    @property
    def is_plain_call(self) -> bool:
        """Known to have concrete inputs, which were checked, and to need no derivative."""
        return self.stride is not None

    @property
    def orders(self) -> Array:
        """One for all components, or one for each."""
        alpha = jnp.ravel(self.alpha)
        return (
            jnp.pad(alpha, (0, self.components - len(alpha)), "edge") if len(alpha) > 1 else alpha
        )

    def flat(self, value: Any) -> Array:
        """A result of `Layout.as_real`, as one value for each component of the state."""
        return jnp.broadcast_to(value, self.layout.shape).ravel()

    def flat_initial(self, initial: tuple[Any, ...]) -> tuple[Array, ...]:
        """Each derivative at t0 counts only where the order exceeds it."""
        y0, *derivatives = map(self.flat, initial)
        return y0, *(jnp.where(self.alpha.ravel() > k, x, 0) for k, x in enumerate(derivatives, 1))

    def equation(self, above_one: bool, initial_values: int) -> Equation:
        """`above_one` promises that every order exceeds 1."""
        field, t1, length = self.field, self.t1, self.t1 - self.t0
        if self.stride is not None:
            field = _ZeroAfter(field, t1, 1e-3 * length)
            t1 = t1 + (self.stride.factor - 1) * length
        return Equation(
            field,
            self.orders,
            jnp.array(self.lower_orders, self.t0.dtype),
            self.t0,
            t1,
            self.components,
            smooth=above_one and not self.lower_orders,
            derivatives=initial_values - 1,
            lean=self.lean,
        )

    def with_finite_weights(self, equation: Equation, above_one: bool) -> tuple[Equation, Any]:
        return (
            (equation, True)
            if self.is_plain_call
            else with_finite_weights(equation, int(above_one))
        )


def read_problem(
    inputs: Inputs,
    f: Any,
    alpha: Any,
    t_span: Any,
    layout: Layout,
    args: Any,
    method: Any,
    lower_orders: Any,
    unknowns: Layout | None = None,
) -> Problem:
    """Check the arguments that every solver takes. `alpha` has been read already."""
    alpha = layout.as_real(alpha, for_both_parts=True)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {show(args)}. For one, write args=(value,).")
    if not isinstance(method, Method | Adaptive):
        raise TypeError(
            "method must be an instance of Adaptive, Collocation, BDF2, Trapezoid or ABM, such as "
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
    names += ["unknowns"] * (unknowns is not None)
    advice = " Parameters go in args, and derivatives of y are asked for with lower_orders."
    check_signature("f", f, names + [f"args[{k}]" for k in range(len(args))], advice)
    t0, t1 = inputs.interval("t_span", t_span)
    message = (
        f"t_span = ({{}}, {{}}) is too short to resolve in {inputs.dtype} so far from 0. Measure "
        "time from the start of the span or, in float32, turn on jax_enable_x64."
    )
    rounding = 1e3 * float(jnp.finfo(inputs.dtype).eps)
    inputs.require(lambda a, b: b - a > rounding * abs(a), t0, t1, otherwise=message)
    field = _trace_field(inputs, f, args, layout, unknowns, channels=1 + len(lower_orders))
    goal = None
    if isinstance(method, Adaptive):
        goal, method = read_goal(inputs, method, t0, t1), Adaptive(max_panels=method.max_panels)
    return Problem(field, alpha, lower_orders, t0, t1, layout, unknowns, method, goal)


def _trace_field(
    inputs: Inputs, f: Any, args: Any, layout: Layout, unknowns: Layout | None, channels: int
) -> Field:
    extra = 0 if unknowns is None else unknowns.size

    def field(t: Array, states: Array, f: Callable[..., Any], args: tuple[Any, ...]) -> Array:
        found = [] if unknowns is None else [unknowns.unflatten(states[0, layout.size :])]
        rates = flat_rates(f(t, *map(layout.unflatten, states), *found, *args), layout)
        return (
            jnp.pad(rates.astype(inputs.dtype), (0, extra)) if extra else rates.astype(inputs.dtype)
        )

    return trace_function(inputs, "f", field, [(), (channels, layout.size + extra)], f, tuple(args))


def read_orders(inputs: Inputs, alpha: Any, above: int, up_to: int, advice: str = "") -> Any:
    alpha = inputs.state("alpha", alpha, or_complex=False)
    if getattr(alpha, "shape", None) == (2,):
        advice += " If that is the span: alpha comes second, and t_span third."
    for orders in jax.tree.leaves(alpha):
        inputs.require_range("alpha", orders, above, up_to, advice)
    return alpha
