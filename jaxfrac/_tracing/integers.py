"""Integer arithmetic that gives what Python's would.

JAX's integers wrap around, and a negative power of one is nonsense. So each product and power is
also computed in floating point, and that value takes over where the integer is wrong. If an
operation needs the lost digits, as a remainder or an index does, its result is NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from .structure import Step

_GROWING = {"mul", "integer_pow", "square", "reduce_prod", "cumprod", "shift_left", "dot_general"}
_SAME_FOR_FLOATS = (_GROWING - {"shift_left", "dot_general"}) | {
    *("add", "sub", "neg", "abs", "sign", "max", "min", "reduce_sum", "reduce_max", "reduce_min"),
    *("cumsum", "broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack"),
}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
# jax.numpy raises an integer to a power by squaring, once for each of this many bits.
_EXPONENT_BITS = 6


class Wide(NamedTuple):
    """An integer or boolean array, its values in floating point, and whether only those hold."""

    value: Array
    real: Array
    wrong: Array


def narrow(x: Any) -> Any:
    return x.value if isinstance(x, Wide) else x


def widen(x: Any) -> Any:
    """An integer or a boolean in the one form that a loop can carry, or a branch return."""
    if not is_signed(x) and jax.typeof(x).dtype != bool:
        return x
    return Wide(narrow(x), _real(x), jnp.full(jnp.shape(narrow(x)), _any_wrong([x])))


def can_grow(steps: Sequence[Step]) -> bool:
    return any(
        (step.name in _GROWING and jnp.issubdtype(step.result_types[0], jnp.signedinteger))
        or any(can_grow(body.steps) for body in step.bodies)
        for step in steps
    )


def spoiled(results: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
    """`results`, or NaN if they were made from the lost digits of `operands`."""
    if not any(isinstance(x, Wide) for x in operands):
        return list(results)
    return [_spoil(result, _any_wrong(operands)) for result in results]


def is_signed(x: Any) -> bool:
    return isinstance(x, Wide) or jnp.issubdtype(jax.typeof(x).dtype, jnp.signedinteger)


def apply(
    equation: JaxprEqn, operation: Callable[[list[Any]], list[Any]], operands: list[Any]
) -> list[Any]:
    """`operation(operands)`, where some operands are integers and may be `Wide`."""
    name, results = equation.primitive.name, operation(list(map(narrow, operands)))
    if not results or not (
        any(isinstance(x, Wide) for x in operands) or (name in _GROWING and is_signed(results[0]))
    ):
        return results
    result, wrong = results[0], _any_wrong(operands)
    if name in _COMPARISONS:
        reals = list(map(_real, operands))
        result = jnp.where(wrong, operation(reals)[0], result)
        return [_spoil(result, jnp.isnan(reals[0] + reals[1]).any())]
    if name in ("convert_element_type", "pow") and jnp.issubdtype(result.dtype, jnp.inexact):
        # The power that is not chosen has the base 1: at 0 its derivative could be NaN.
        reals = [_real(x) if isinstance(x, Wide) else jnp.where(wrong, x, 1) for x in operands]
        reals = [x.astype(result.dtype) for x in reals]
        return [jnp.where(wrong, operation(reals)[0], result)]
    if is_signed(result) and (real := _in_floats(equation, operation, operands)) is not None:
        return [_checked(result, real, wrong)]
    return spoiled(results, operands)


def _in_floats(
    equation: JaxprEqn, operation: Callable[[list[Any]], list[Any]], operands: list[Any]
) -> Array | None:
    name = equation.primitive.name
    if name in _SAME_FOR_FLOATS:
        return operation(list(map(_real, operands)))[0]
    if name == "convert_element_type":
        return _real(operands[0])
    if name == "shift_left":
        return _real(operands[0]) * 2 ** _real(operands[1])
    if name == "dot_general":
        left, right = map(_real, operands)
        return jax.lax.dot_general(left, right, equation.params["dimension_numbers"], "highest")
    if name == "select_n":
        chosen = operation([narrow(operands[0]), *map(_real, operands[1:])])[0]
        return _spoil(chosen, _any_wrong(operands[:1]))
    return None


def find_powers(steps: Sequence[Step]) -> dict[Any, tuple[Any, Any]]:
    """The base and exponent of each variable that is an integer to a traced integer power.

    A trace shows it as rounds of: select the product so far, square the base, halve the exponent.
    """
    powers = {}
    rounds: dict[int, tuple[Any, ...]] = {}
    product = square = None
    for equation, operands, *_ in steps:
        name = equation.primitive.name
        if name in ("jit", "select_n") and equation.outvars:
            product = equation.outvars[0]
        elif name == "mul":
            square = operands[0]
        elif name == "shift_right_logical" and product is not None and square is not None:
            count, *origin = rounds.get(id(operands[0]), (0, square, operands[0]))
            rounds[id(equation.outvars[0])] = count + 1, *origin
            halved: Any = equation.outvars[0].aval
            if count + 1 == _EXPONENT_BITS and jnp.issubdtype(halved.dtype, jnp.signedinteger):
                powers[product] = origin[0], origin[1]
    return powers


def power(result: Any, base: Any, exponent: Any) -> Wide:
    beyond = (narrow(exponent) < 0) | (narrow(exponent) >= 2**_EXPONENT_BITS)
    wrong = _any_wrong([base, exponent]) | jnp.any(beyond)
    return _checked(narrow(result), _real(base) ** _real(exponent), wrong)


def _real(x: Any) -> Array:
    if isinstance(x, Wide):
        return jnp.where(x.wrong, x.real, _real(x.value))
    return jnp.asarray(x).astype(jnp.result_type(float))


def _any_wrong(operands: Sequence[Any]) -> Array:
    return jnp.array([False, *(x.wrong.any() for x in operands if isinstance(x, Wide))]).any()


def _checked(value: Array, real: Array, wrong: Array) -> Wide:
    # Wrapping around moves a value by twice the largest integer, which is itself no overflow.
    has_wrapped = abs(real - _real(value)) > float(jnp.iinfo(value.dtype).max)
    return Wide(value, real, wrong | has_wrapped.any())


def _spoil(result: Any, wrong: Array) -> Any:
    if isinstance(result, Wide):
        return Wide(result.value, _spoil(_real(result), wrong), result.wrong | wrong)
    if jnp.issubdtype(result.dtype, jnp.inexact):
        return jnp.where(wrong, jnp.nan, result)
    if jnp.issubdtype(result.dtype, jax.dtypes.extended):
        return result
    return Wide(result, jnp.full(result.shape, jnp.nan), wrong)
