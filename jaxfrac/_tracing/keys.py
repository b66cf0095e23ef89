"""Decide whether the settings of two operations are the same."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support.arrays import is_traced


class Key:
    """A long tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.hash == other.hash and self.parts == other.parts


def setting_key(value: Any) -> Any:
    """The jaxprs in `value` are left out, since they are compared as structures."""
    if isinstance(value, tuple | list):
        return tuple(map(setting_key, value))
    if is_jaxpr(value):
        return "jaxpr"
    if isinstance(value, float | complex) or eqx.is_array(value):
        return digest(value)
    try:
        hash(value)
    except TypeError:
        return _Opaque(value)
    return _Opaque(value) if callable(value) else (type(value), value)


# Most operations share one context object, which has no equality of its own.
context_key = functools.lru_cache(maxsize=8)(repr)


def digest(value: Any) -> Hashable:
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, content if array.size < 8 else hashlib.sha256(content).digest()


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


class _Opaque:
    """A function that the program will call when it runs, or an object that has no hash.

    A lambda inside the user's function is a new object in each trace. The old one serves as well
    if it has the same code, and its variables hold the same objects at this moment.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and _interchangeable(self.value, other.value)


def _interchangeable(a: Any, b: Any, depth: int = 8, in_jax: bool = False) -> bool:
    """`in_jax` marks JAX's own wrappers, whose containers nobody changes."""
    if a is b:
        return True
    if type(a) is not type(b) or not depth:
        return False
    if isinstance(a, int | float | str):
        return repr(a) == repr(b)
    if isinstance(a, types.MethodType | types.BuiltinMethodType | jax.tree_util.PyTreeDef):
        return bool(a == b)
    parts: Callable[[Any], list[Any]]
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__:
            return False
        in_jax, parts = a.__globals__.get("__name__", "").startswith("jax."), _variables
    elif isinstance(a, functools.partial):
        parts = _partial_parts
    elif isinstance(a, tuple) or (in_jax and isinstance(a, list)):
        parts = list
    elif in_jax and isinstance(a, dict):
        parts = _items
    elif dataclasses.is_dataclass(a) and type(a).__module__.startswith("jax."):
        parts = _attributes
    else:
        return False
    try:
        pairs = list(zip(parts(a), parts(b), strict=True))
    except ValueError:  # they differ in length, or a variable is not bound
        return False
    return all(_interchangeable(x, y, depth - 1, in_jax) for x, y in pairs)


def _variables(function: Any) -> list[Any]:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__defaults__, *_items(function.__kwdefaults__ or {}), *cells]


def _partial_parts(partial: Any) -> list[Any]:
    return [partial.func, partial.args, *_items(partial.keywords)]


def _attributes(instance: Any) -> list[Any]:
    return [getattr(instance, field.name) for field in dataclasses.fields(instance)]


def _items(mapping: Any) -> list[Any]:
    return list(mapping.items())
