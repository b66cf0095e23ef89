"""Turn a user's function into a pytree: its numbers as leaves, its structure as static data.

A function is traced on every call, so whatever it reads is read afresh. Compiled programs are
looked up by the structure, so a new number compiles nothing. This layer knows no equations.
"""

from .traced_function import TracedFunction, trace

__all__ = ["TracedFunction", "trace"]
