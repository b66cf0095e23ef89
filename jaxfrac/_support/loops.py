"""The loops and branches of the package. Use these, and not those of `jax.lax`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from .arrays import Tree, select

Bulk = TypeVar("Bulk")

scan, while_loop, fori_loop, cond = lax.scan, lax.while_loop, lax.fori_loop, lax.cond


@custom_vmap
def any_member(flag: Array) -> Array:
    """Whether `flag` holds for any member of the enclosing `vmap`s, as one unbatched boolean.

    A batched predicate would turn `lax.cond` into a select that always runs both branches.
    """
    return jnp.any(flag)


@any_member.def_vmap
def _any_member_of_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag), False


def recompute_if(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute() if needed else otherwise`, at no cost to a batch in which nobody needs it."""
    return cond(any_member(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise)


def repeat_while(
    step: Callable[[Tree, Bulk, Array], tuple[Tree, Bulk, Array]],
    state: Tree,
    bulk: Bulk,
    going: Array,
) -> tuple[Tree, Bulk]:
    """Repeat `state, bulk, going = step(state, bulk, going)` while any member is going.

    A finished member's `state` is frozen here. It travels as one vector, since XLA compiles a
    kernel for each array in a loop. `step` must leave that member's large arrays, `bulk`, alone.
    """
    packed, unpack = ravel_pytree((state, going))

    def body(carry: tuple[Array, Bulk]) -> tuple[Array, Bulk]:
        state, going = unpack(carry[0])
        state, bulk, going_on = step(state, carry[1], going)
        return jnp.where(going, ravel_pytree((state, going_on))[0], carry[0]), bulk

    packed, bulk = while_loop(lambda carry: any_member(carry[0][-1] != 0), body, (packed, bulk))
    return unpack(packed)[0], bulk
