"""Run a costly fallback for just those members of a batch that need it.

Vectorised, every member would take as many iterations as the slowest, and a shot that blows up is
very slow to fail. So a CPU takes them one after another. A GPU's lanes would
only stand idle meanwhile, so it takes the whole batch.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from . import linalg
from .arrays import Tree
from .loops import any_member, cond, fori_loop, recompute_if


def fall_back_if(needed: Array, compute: Callable[..., Tree], given: Any, otherwise: Tree) -> Tree:
    """`compute(needed, *given) if needed else otherwise`. It has no derivative.

    `compute` must close over no array, and do nothing where its first argument is false.
    """

    @functools.partial(jax.jit, inline=True)  # one trace serves the rule too
    def whole(needed: Array, given: Any, otherwise: Tree) -> Tree:
        return recompute_if(needed, lambda: compute(needed, *given), otherwise)

    by_member = custom_vmap(whole)

    @by_member.def_vmap
    def _(count: int, batched: Any, *arguments: Any) -> Any:
        def spread(mapped: bool, x: Array) -> Array:
            return x if mapped else jnp.broadcast_to(x, (count, *x.shape))

        needed, otherwise = jax.tree.map(spread, batched[::2], list(arguments[::2]))

        def together() -> Tree:
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched)
            return jax.vmap(whole, tuple(axes), axis_size=count)(*arguments)

        def in_turn() -> Tree:
            members = jnp.flatnonzero(needed, size=count)

            def one(k: Array, results: Tree) -> Tree:
                own = jax.tree.map(
                    lambda mapped, x: x[members[k]] if mapped else x, batched, list(arguments)
                )
                return jax.tree.map(lambda x, new: x.at[members[k]].set(new), results, whole(*own))

            return fori_loop(0, needed.sum(), one, otherwise)

        mesh = jax.sharding.get_abstract_mesh()
        if mesh.auto_axes or mesh.explicit_axes:  # a batch that is split over devices stays whole
            results = together()
        else:
            results = linalg.by_platform(
                cpu=lambda: cond(any_member(needed), in_turn, lambda: otherwise), other=together
            )
        return results, jax.tree.map(lambda _: True, results)

    return by_member(needed, given, otherwise)
