"""The user's equation: checked on the host, then traced into an `Equation`."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from .._methods import Method
from .._support.checks import show
from .._volterra import Equation
from .captured import fingerprint
from .numbers import Inputs, Shape, length_of

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class Problem(eqx.Module):
    """All that the solvers share of a call, in the form in which it enters `jit`."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    alpha: Array
    lower_orders: tuple[Array, ...]
    t0: Array
    t1: Array
    shape: Shape = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    captured: tuple[Hashable, ...] = eqx.field(static=True)

    def flat(self, value: Any) -> Array:
        """A scalar or an array of the state's shape, as one value for each component."""
        return jnp.broadcast_to(value, self.shape).ravel()

    def equation(self, above_one: bool) -> Equation:
        """`above_one` promises that every order exceeds 1."""
        components, dtype = math.prod(self.shape), self.t0.dtype

        def field(t: Array, states: Array) -> Array:
            channels = (channel.reshape(self.shape) for channel in states)
            rates = real_result("f", self.f(t, *channels, *self.args))
            if rates.shape != self.shape:
                raise ValueError(
                    f"f must return the shape of y, {self.shape}, but returned {rates.shape}. The "
                    "state takes its shape from the initial or boundary data. To solve a batch of "
                    "problems, use jax.vmap or jaxfrac.sweep."
                )
            return rates.astype(dtype).ravel()

        states = jnp.zeros((1 + len(self.lower_orders), components), dtype)
        return Equation(
            trace_function("f", field, self.t0, states),
            self.alpha.ravel(),
            jnp.array(self.lower_orders, dtype),
            self.t0,
            self.t1,
            components,
            smooth=above_one and not self.lower_orders,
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
    if not isinstance(method, Method):
        raise TypeError(
            "method must be an instance of BDF2, ABM, Trapezoid or Collocation, such as "
            f"jaxfrac.BDF2(steps=1024), got {method!r}."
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
    captured = fingerprint(f, *jax.tree.leaves(args))
    f, args = inputs.parameters((f, tuple(args)))
    return Problem(f, args, alpha, lower_orders, t0, t1, shape, method, captured)


def read_orders(inputs: Inputs, alpha: Any, above: int, up_to: int, advice: str = "") -> Any:
    alpha = inputs.number("alpha", alpha)
    if alpha.shape == (2,):
        advice += " If that is the span: alpha comes second, and t_span third."
    inputs.require_range("alpha", alpha, above, up_to, advice)
    return alpha


def check_signature(name: str, function: Any, parameters: list[str], advice: str = "") -> None:
    call = f"{name}({', '.join(parameters)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function {call}, got {show(function)}.")
    try:
        inspect.signature(function, follow_wrapped=False).bind(*parameters)
    except TypeError as error:
        raise TypeError(f"{name} is called as {call}, which fails: {error}.{advice}") from None
    except ValueError:
        pass  # some built-in callables have no signature


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """Lets a jaxpr be static data, compared by identity."""

    jaxpr: Jaxpr


class _Hoisted(eqx.Module):
    # Equinox's closure conversion refuses the shardings that arrays take on inside shard_map.
    constants: tuple[Array, ...]
    program: _Program = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *arguments)[0]


def trace_function(
    name: str, function: Callable[..., Array], *example: Array
) -> Callable[..., Array]:
    """`function` as a pytree whose leaves are all the arrays it uses, closed-over ones included.

    Derivative rules can only reach what is passed to them.
    """
    try:
        with jax.default_matmul_precision("highest"):
            traced = jax.make_jaxpr(function)(*example)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or math, "
            "and with jax.numpy.where instead of `if`. Numbers in args are traced too, so close "
            "over any that must stay a Python value."
        ) from error
    return _Hoisted(tuple(map(jnp.asarray, traced.consts)), _Program(traced.jaxpr))


def real_result(name: str, value: Any) -> Array:
    if value is None:
        raise TypeError(f"{name} returned None. It must return an array: is a `return` missing?")
    result = jnp.asarray(value)
    if jnp.iscomplexobj(result):
        raise TypeError(
            f"{name} returned complex values. Write a complex equation as a system for its real "
            "and imaginary parts."
        )
    return result
