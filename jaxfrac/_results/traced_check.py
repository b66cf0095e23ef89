"""Raise for a failed solve while a program runs.

A callback under `vmap` would be compiled and called once for each member. So the enclosing `vmap`s
are first reduced to a count and the first failure, and the host is called only if there is one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.arrays import is_traced
from .._support.batching import custom_vmap
from .._support.fallbacks import spread
from .._support.programs import compiled
from .._support.status import ConvergenceError, Status


class _Tally(NamedTuple):
    """Over the enclosing `vmap`s. The flat `number` and the `outcome` are the first failure's."""

    members: Array
    failures: Array
    number: Array
    outcome: Any


def raise_if(failed: Callable[[Any], Any], outcome: Any) -> None:
    """`outcome` is a `Solution` with only the fields that its `message` and `failed` read."""
    tally = _count(failed, outcome)
    if not is_traced(tally):  # under `vmap` or `grad` alone
        _raise_for(tally)
        return
    # Being an effect, it stays in the program even if nothing uses the result of `check`.
    jax.lax.cond(tally.failures > 0, lambda: jax.debug.callback(_raise_for, tally), lambda: None)


@compiled
def _count(failed: Callable[[Any], Any], outcome: Any) -> _Tally:
    return _over_members(
        _Tally(jnp.int32(1), failed(outcome).astype(jnp.int32), jnp.int32(0), outcome)
    )


@custom_vmap
def _over_members(tally: _Tally) -> _Tally:
    return tally


@_over_members.def_vmap
def _over_batch(size: int, batched: Any, tally: _Tally) -> tuple[_Tally, _Tally]:
    each = spread(batched[0], tally, size)
    # One more member, which is all zeros, gives an empty batch a first one too.
    each = jax.tree.map(lambda x: jnp.pad(x, [(0, 1)] + [(0, 0)] * (x.ndim - 1)), each)
    index = (each.failures > 0).argmax().astype(jnp.int32)
    first = jax.tree.map(lambda x: x[index], each)
    total = _Tally(
        members=each.members.sum(dtype=jnp.int32),
        failures=each.failures.sum(dtype=jnp.int32),
        number=index * first.members + first.number,
        outcome=first.outcome,
    )
    return _over_members(total), jax.tree.map(lambda _: False, total)


def _raise_for(tally: _Tally) -> None:
    # JAX must not be asked to compute anything from inside a callback.
    members, failures, number, outcome = jax.tree.map(np.asarray, tally)
    if not failures:
        return
    message = outcome.message
    if members > 1:
        name = "" if outcome.status.ndim else f", with {Status(int(outcome.status)).name}"
        message = (
            f"{members - failures} of {members} solves succeeded, in the batch that reached "
            f"check().\nThe first to fail is its number {number}{name}: {message}"
        )
    raise ConvergenceError(message)
