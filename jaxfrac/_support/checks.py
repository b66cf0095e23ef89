"""Checks of single arguments, which several layers share."""

import datetime
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_traced


def check_count(name: str, value: Any, most: int, least: int = 1) -> int:
    """`value` as an int, for a setting that fixes the shape of arrays."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    kind = "a positive integer" if least == 1 else f"an integer of at least {least}"
    if count is None:
        raise TypeError(
            f"{name} must be {kind}, got {value!r}. Pass a Python int: it is a count, not a step "
            "size, and it fixes array shapes, so it cannot be traced."
        )
    if count < least:
        raise ValueError(f"{name} must be {kind}, got {count}.")
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}, got {count:,}.")
    return count


def any_array(name: str, value: Any) -> Any:
    """`value` in a form that JAX can read. Unless it is traced, it stays in NumPy."""
    leaves = jax.tree.leaves(value)
    if any(isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x) for x in leaves):
        raise ValueError(
            f"{name} has masked entries, and the numbers that they hide would be used. Leave them "
            "out, with their times if they are samples, or fill them in."
        )
    try:
        array = jnp.asarray(value) if is_traced(leaves) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a regular array, got {value!r}.") from error
    if _holds_dates(array):
        raise TypeError(
            f"{name} holds dates or durations. Pass numbers in a unit of your choice, such as "
            '(t - t[0]) / np.timedelta64(1, "s").'
        )
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def _holds_dates(array: Any) -> bool:
    if array.dtype == object:
        return any(isinstance(x, datetime.date | datetime.timedelta) for x in array.flat)
    return array.dtype.kind in "mM"


def real_array(name: str, value: Any, or_complex: bool = False) -> Any:
    array = any_array(name, value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating) and not or_complex:
        raise TypeError(f"{name} must be real, got the complex {show(array)}.")
    if not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}.")
    return array


def show(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        return np.array2string(np.asarray(value), threshold=8, separator=", ", floatmode="unique")
    return repr(value)
