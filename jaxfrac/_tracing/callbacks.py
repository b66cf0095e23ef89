"""Decide whether the Python functions in two traces do the same."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import jax


class Callback:
    """A function that the program will call when it runs.

    A lambda inside the user's function is a new object in each trace. The old one serves as well
    if it has the same code, and its variables hold the same objects at this moment.
    """

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _interchangeable(self.function, other.function)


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
