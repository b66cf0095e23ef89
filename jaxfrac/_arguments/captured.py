"""Notice when a number that a function reads from its surroundings has changed.

Compiled code is cached by the identity of `f`. Without this, rebinding a global or enclosing
variable between two calls would silently solve the old problem again.
"""

import dis
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

# NumPy arrays up to this size are compared by content, which also notices changes in place.
_LARGEST_COMPARED = 4096


class _Identity:
    """Compares arrays by identity, and keeps them alive so that no other can take their id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def fingerprint(*functions: Any) -> tuple[Hashable, ...]:
    """A key that changes with the numbers that these functions, or their helpers in the same
    module, read from outside. It looks into dicts, lists and tuples, but not into other objects."""
    seen: set[int] = set()

    def walk(value: Any) -> Iterator[Hashable]:
        if isinstance(value, int | float | complex | str | np.generic):
            yield repr(value)
        elif isinstance(value, np.ndarray) and value.size <= _LARGEST_COMPARED:
            yield value.shape, value.tobytes()
        elif isinstance(value, np.ndarray | jax.Array):
            yield _Identity(value)
        elif isinstance(value, dict | list | tuple) and id(value) not in seen:
            seen.add(id(value))
            for item in value.values() if isinstance(value, dict) else value:
                # Integers and tracers in a container are usually a log that the function keeps.
                if not isinstance(item, int | str | jax.core.Tracer):
                    yield from walk(item)
        elif isinstance(value, types.FunctionType) and id(value) not in seen:
            seen.add(id(value))
            yield value
            if any(value.__globals__ is getattr(f, "__globals__", None) for f in functions):
                for captured in _captured_values(value):
                    yield from walk(captured)

    plain = (function for function in functions if isinstance(function, types.FunctionType))
    return tuple(key for function in plain for key in walk(function))


def _captured_values(function: types.FunctionType) -> Iterator[Any]:
    read, assigned = _names(function.__code__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in assigned:
            try:
                yield cell.cell_contents
            except ValueError:  # not bound yet
                yield None
    yield from (function.__globals__.get(name) for name in sorted(read - assigned))


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that `code` reads, and the outer variables that it assigns, such as counters."""
    steps = list(dis.get_instructions(code))
    read = frozenset(s.argval for s in steps if s.opname == "LOAD_GLOBAL")
    assigned = frozenset(s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, assigned = read | _names(inner)[0], assigned | _names(inner)[1]
    return read, assigned
