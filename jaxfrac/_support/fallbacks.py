"""Run something costly for just those members of a batch that need it.

Vectorised, every member would take as many iterations as the slowest, and a shot that blows up is
very slow to fail. So a CPU gathers those members, and takes them one or a few at a time. A GPU's
lanes would only stand idle meanwhile, so it takes the whole batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from . import linalg
from .arrays import Tree
from .batching import custom_vmap
from .loops import any_member, cond, fori_loop, recompute_if

# Wider groups would leave the cache, and a hard batch's last few searches would fill few lanes.
_NUMBERS_AT_ONCE = 2**15
_FEWEST_LANES = 16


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
        batch = Batch(whole, count, batched, arguments)
        mesh = jax.sharding.get_abstract_mesh()
        # A batch that is split over devices stays whole.
        if mesh.auto_axes or mesh.explicit_axes or count == 0 or 1 < lanes >= count:
            results = batch.together()
        else:
            results = linalg.by_platform(cpu=lambda: batch.in_groups(lanes), other=batch.together)
        return results, jax.tree.map(lambda _: True, results)

    return by_member


class Batch(NamedTuple):
    """`count` calls of `member(needed, given, otherwise)`, as a rule for `vmap` is given them."""

    member: Callable[..., Any]
    count: int  # type: ignore[assignment]
    batched: list[Any]
    arguments: tuple[Any, ...]

    def of_members(self, change: Callable[[Array], Array]) -> tuple[Any, ...]:
        """The arguments, with a `change` made to those that differ between members."""
        changed = jax.tree.map(
            lambda mapped, x: change(x) if mapped else x, self.batched, list(self.arguments)
        )
        return tuple(changed)

    def together(self) -> Any:
        axes = tuple(jax.tree.map(lambda mapped: 0 if mapped else None, self.batched))
        return jax.vmap(self.member, axes, axis_size=self.count)(*self.arguments)

    def in_groups(self, lanes: int) -> Any:
        """Only the members that need it, `lanes` at a time."""
        needed, otherwise = spread(self.batched[::2], list(self.arguments[::2]), self.count)

        def in_turn() -> Any:
            # The last group is filled up with a member that needs it anyway.
            size = self.count + -self.count % lanes
            members = jnp.flatnonzero(needed, size=size, fill_value=needed.argmax())
            groups = members if lanes == 1 else members.reshape(-1, lanes)

            def one_group(k: Array, results: Any) -> Any:
                own = self.of_members(lambda x: x[groups[k]])
                own = jnp.ones_like(own[0]), *own[1:]  # so that XLA drops the test of it
                group = self._replace(count=lanes, arguments=own)
                found = self.member(*own) if lanes == 1 else group.together()
                return jax.tree.map(lambda x, new: x.at[groups[k]].set(new), results, found)

            return fori_loop(0, (needed.sum() + lanes - 1) // lanes, one_group, otherwise)

        return cond(any_member(needed), in_turn, lambda: otherwise)


def spread(batched: Any, tree: Tree, count: int) -> Tree:
    """With a copy for each of `count` members of the leaves that are not `batched`."""
    return jax.tree.map(
        lambda mapped, x: x if mapped else jnp.broadcast_to(x, (count, *x.shape)), batched, tree
    )
