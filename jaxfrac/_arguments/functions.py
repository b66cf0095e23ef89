"""Check the user's functions, and trace them."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support.checks import show
from .._support.inputs import Inputs
from .._support.layout import Layout, Shape, is_array_like
from .._support.programs import standard_promotion
from .._support.sharding import mesh_of
from .._tracing import TracedFunction, trace

_SAMPLES = 1024
_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
_IF_NOT_TRACEABLE = {
    "f": " Numbers in args are traced too, so close over any that must stay a Python value.",
    "y": " Or pass its samples.",
}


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


def trace_function(
    inputs: Inputs, name: str, function: Callable[..., Any], shapes: Sequence[Shape], *given: Any
) -> TracedFunction:
    """`function(*arrays, *given)` as a pytree, for arrays of these shapes in the call's precision.

    The user's own function belongs in `given`, so that the numbers in it are traced if it is a
    pytree. `name` is what errors call it.
    """
    examples = [jax.ShapeDtypeStruct(shape, inputs.dtype) for shape in shapes]
    try:
        with standard_promotion(), jax.default_matmul_precision("highest"), mesh_of(given):
            return trace(function, *examples, parameters=inputs.parameters(given), name=name)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or math, "
            f"and with jax.numpy.where instead of `if`.{_IF_NOT_TRACEABLE.get(name, '')}"
        ) from error
    except OverflowError as error:
        raise OverflowError(
            f"{name} met a number that is too large: {error} If it is an integer, in args or "
            f"in {name} itself, write it as a float."
        ) from error


def trace_scalar(inputs: Inputs, name: str, function: Any) -> TracedFunction:
    """A real function of the time alone."""

    def call(t: Array, function: Callable[[Array], Any]) -> Array:
        return one_real(name, function(t)).astype(inputs.dtype)

    check_signature(name, function, ["t"])
    return trace_function(inputs, name, call, [()], function)


def times_inside(t0: Array, t1: Array) -> Array:
    """At which a function's range is checked. At an end it may touch a limit, or round past it.

    Where it leaves its range between them, the solve fails.
    """
    return t0 + (t1 - t0) * (jnp.arange(_SAMPLES, dtype=t0.dtype) + 0.5) / _SAMPLES


def one_real(name: str, returned: Any, advice: str = "") -> Array:
    value = as_array(name, returned)
    if value.size != 1 or value.dtype == bool or jnp.iscomplexobj(value):
        raise ValueError(
            f"{name} must return one real number, got {value.dtype} of shape {value.shape}.{advice}"
        )
    return value.reshape(())


def as_array(name: str, value: Any) -> Array:
    if value is None:
        raise TypeError(f"{name} returned None. It must return an array: is a `return` missing?")
    return jnp.asarray(value)


def flat_state(name: str, returned: Any, layout: Layout, or_one: bool = False) -> Array:
    """What a function returned, which must be like the state, `or_one` number for all of it."""
    is_leaf = isinstance(returned, tuple) and layout.is_one_array
    returned = jax.tree.map(
        lambda x: as_array(name, x), returned, is_leaf=lambda x: is_leaf or is_array_like(x)
    )
    found = Layout.of(returned)
    is_one = or_one and found.is_one_array and found.shapes == ((),)
    if not is_one and (found.tree, found.shapes) != (layout.tree, layout.shapes):
        advice = " To solve a batch of problems, use jax.vmap or jaxfrac.sweep." * (name == "f")
        if found.shapes == tuple((*shape, 1) for shape in layout.shapes):
            advice = f" {name} gets one time, so write jnp.array([...]) where SciPy needs vstack."
        raise ValueError(
            f"{name} must return the shape of y, {layout}, but returned {found}. The state takes "
            f"its shape from the initial or boundary data.{advice}"
        )
    if any(a > b for a, b in zip(itertools.cycle(found.is_complex), layout.is_complex)):
        raise TypeError(
            f"{name} returned complex values for a real state. Make the state complex through its "
            "initial or boundary data or its guess, as in y0=0j."
        )
    return jnp.asarray(layout.flatten(returned))
