"""Run something costly for just those members of a batch that need it.

Vectorised, every member would take as many iterations as the slowest, and a shot that blows up is
very slow to fail. So a CPU gathers those members, and takes them one or a few at a time. A GPU's
lanes would only stand idle meanwhile, so it takes the whole batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from . import linalg
from .arrays import Tree
from .loops import any_member, cond, fori_loop, recompute_if

# Wider groups would leave the cache, and a hard batch's last few searches would fill few lanes.
_NUMBERS_AT_ONCE, _FEWEST_LANES = 2**15, 16


def lanes_for(results: Any) -> int:
    """How many members a CPU takes at once, if each has such `results`."""
    fitting = _NUMBERS_AT_ONCE // sum(x.size for x in jax.tree.leaves(results))
    return max(_FEWEST_LANES, 2 ** fitting.bit_length() // 2)


def fall_back_if(
    needed: Array, compute: Callable[..., Tree], given: Any, otherwise: Tree, lanes: int = 1
) -> Tree:
    """`compute(needed, *given) if needed else otherwise`. It has no derivative.

    `compute` must close over no array, and do nothing where its first argument is false.
    """

    def whole(needed: Array, given: Any, otherwise: Tree) -> Tree:
        return recompute_if(needed, lambda: compute(needed, *given), otherwise)

    return _gathering(whole, lanes)(needed, given, otherwise)


def skip_unless(needed: Array, compute: Callable[..., Tree], given: Any, otherwise: Tree) -> Tree:
    """`compute(*given)`, which must close over no array, and give `otherwise` unless `needed`.

    Most members need it at first, and ever fewer later. It has no derivative.
    """
    gathered = _gathering(lambda _, given, __: compute(*given), lanes_for(otherwise))
    return gathered(needed, given, otherwise)


def _gathering(whole: Callable[[Array, Any, Tree], Tree], lanes: int) -> Callable[..., Tree]:
    """`whole(needed, given, otherwise)`, which `vmap` runs on `lanes` needy members at a time."""
    whole = jax.jit(whole, inline=True)  # one trace serves the rule too
    by_member = custom_vmap(whole)

    @by_member.def_vmap
    def _(count: int, batched: Any, *arguments: Any) -> Any:
        def spread(mapped: bool, x: Array) -> Array:
            return x if mapped else jnp.broadcast_to(x, (count, *x.shape))

        needed, otherwise = jax.tree.map(spread, batched[::2], list(arguments[::2]))
        axes = tuple(jax.tree.map(lambda mapped: 0 if mapped else None, batched))

        def together() -> Tree:
            return jax.vmap(whole, axes, axis_size=count)(*arguments)

        def in_turn() -> Tree:
            # The last group is filled up with a member that needs it anyway.
            members = jnp.flatnonzero(
                needed, size=count + -count % lanes, fill_value=needed.argmax()
            )
            groups = members if lanes == 1 else members.reshape(-1, lanes)
            run = whole if lanes == 1 else jax.vmap(whole, axes, axis_size=lanes)

            def one(k: Array, results: Tree) -> Tree:
                own = jax.tree.map(
                    lambda mapped, x: x[groups[k]] if mapped else x, batched, list(arguments)
                )
                return jax.tree.map(lambda x, new: x.at[groups[k]].set(new), results, run(*own))

            return fori_loop(0, (needed.sum() + lanes - 1) // lanes, one, otherwise)

        mesh = jax.sharding.get_abstract_mesh()
        # A batch that is split over devices stays whole.
        if mesh.auto_axes or mesh.explicit_axes or 1 < lanes >= count:
            results = together()
        else:
            results = linalg.by_platform(
                cpu=lambda: cond(any_member(needed), in_turn, lambda: otherwise), other=together
            )
        return results, jax.tree.map(lambda _: True, results)

    return by_member
