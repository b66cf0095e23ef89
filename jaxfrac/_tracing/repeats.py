"""Warn of a function that compiles again and again."""

import dataclasses
import functools
import inspect
import warnings
import weakref
from collections.abc import Hashable
from typing import Any, Self

from .keys import Key
from .structure import Structure, is_own_program

# Fewer programs than this for one formula may well be meant.
_MANY_PROGRAMS = 8


@dataclasses.dataclass(frozen=True)
class Origin:
    """Which function of the user's was traced. That plays no part in finding its program."""

    name: str = dataclasses.field(compare=False)
    code: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, name: str, function: Any) -> Self:
        function = inspect.unwrap(getattr(function, "func", function))
        return cls(name, getattr(function, "__code__", type(function)))


def warn_if_it_keeps_compiling(origin: Origin, structure: Structure) -> None:
    """To be called whenever `structure` enters a program."""
    types = tuple(variable.aval for variable in structure.inputs)
    seen = _keys_in_use(origin.code, types, tuple(step.primitives for step in structure.steps))
    if structure.key in seen:
        return
    if len(seen) == _MANY_PROGRAMS - 1:
        pairs = zip(structure.steps, structure.key.parts, next(iter(seen)).parts, strict=False)
        step = next((step for step, new, old in pairs if new != old), None)
        if step is not None and not is_own_program(step.equation):
            warnings.warn(
                f"{origin.name} has been compiled {_MANY_PROGRAMS} times, because its operation "
                f"`{step.name}` differs from call to call. A number that changes inside a jit, a "
                "checkpoint or a custom derivative does that, and so do a changing exponent, index "
                "or shape, a new object in a callback, and a derivative rule that cannot be "
                "traced. Pass what changes as an argument, or put jax.jit around the whole solve.",
                RuntimeWarning,
                stacklevel=2,
            )
    seen.add(structure.key)


@functools.lru_cache(maxsize=256)
def _keys_in_use(*formula: Hashable) -> weakref.WeakSet[Key]:
    return weakref.WeakSet()
