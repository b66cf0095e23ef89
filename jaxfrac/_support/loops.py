"""The loops and branches of the package. Unlike those of `jax.lax`, they work in `shard_map`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import Tree, select
from .batching import custom_vmap
from .packing import pack
from .sharding import varying

Bulk = TypeVar("Bulk")


def scan(step: Callable[[Any, Any], Any], start: Any, inputs: Any = None, **options: Any) -> Any:
    return lax.scan(_varying_results(step), varying(start), inputs, **options)


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    return lax.while_loop(going, _varying_results(step), varying(start))


def fori_loop(first: Any, stop: Any, step: Callable[..., Any], start: Any, **options: Any) -> Any:
    return lax.fori_loop(first, stop, _varying_results(step), varying(start), **options)


def cond(holds: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *given: Any) -> Any:
    return lax.cond(holds, _varying_results(if_true), _varying_results(if_false), *given)


def switch(index: Any, branches: Sequence[Callable[..., Any]], *given: Any) -> Any:
    return lax.switch(index, list(map(_varying_results, branches)), *given)


def _varying_results(function: Callable[..., Tree]) -> Callable[..., Tree]:
    return lambda *arguments: varying(function(*arguments))


@custom_vmap
def any_member(flag: Array) -> Array:
    """Whether `flag` holds for any member of the enclosing `vmap`s, as one unbatched boolean.

    A batched predicate would turn `lax.cond` into a select that always runs both branches.
    """
    return jnp.any(flag)


@any_member.def_vmap
def _any_member_of_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag), False


@custom_vmap
def most_of_members(count: Array) -> Array:
    """The largest `count` in the enclosing `vmap`s, as one unbatched number."""
    return jnp.max(count, initial=0)


@most_of_members.def_vmap
def _most_of_batch(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return most_of_members(count), False


def batched_with(flag: Array, tree: Tree) -> Tree:
    """`tree`, mapped by every `vmap` that maps `flag`. XLA removes the select.

    `vmap` traces a loop again whenever it finds more of its carry mapped, and the loops inside it.
    """
    return select(flag, tree, tree)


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

    A finished member's `state` is frozen here. `step` must leave that member's large arrays,
    `bulk`, alone.
    """
    packed, unpack = pack((going, state))
    packed, bulk = batched_with(going, (packed, bulk))

    def body(carry: tuple[list[Array], Bulk]) -> tuple[list[Array], Bulk]:
        going, state = unpack(carry[0])
        state, bulk, going_on = step(state, carry[1], going)
        return select(going, pack((going_on, state))[0], carry[0]), bulk

    packed, bulk = while_loop(lambda carry: any_member(carry[0][0][0] != 0), body, (packed, bulk))
    return unpack(packed)[1], bulk


def map_chunks(function: Callable[[Array], Tree], count: int, size: int) -> Tree:
    """`function` of the members' numbers, `size` at a time. A short last chunk repeats the last."""
    members = jnp.minimum(jnp.arange(count + -count % size), count - 1)
    results = lax.map(function, members.reshape(-1, size))
    return jax.tree.map(lambda x: x.reshape(members.size, *x.shape[2:])[:count], results)


def in_chunks(
    function: Callable[..., Tree], size: int, on_gpu: int | None = None
) -> Callable[..., Tree]:
    """`function`, which `vmap` runs on `size` members at a time. It has no derivative."""
    function = jax.jit(function, inline=True)  # one trace serves the rule too
    chunked = custom_vmap(function)

    @chunked.def_vmap
    def _(count: int, batched: Any, *arguments: Any) -> Any:
        whole = jax.vmap(
            function, tuple(jax.tree.map(lambda mapped: 0 if mapped else None, batched))
        )
        mesh = jax.sharding.get_abstract_mesh()

        def chunk(own: Array) -> Tree:
            return whole(
                *jax.tree.map(
                    lambda cut, x: jnp.asarray(x)[own] if cut else x, batched, list(arguments)
                )
            )

        def run(size: int) -> Tree:
            # A batch that is split over devices must stay in one piece.
            if count <= size or mesh.auto_axes or mesh.explicit_axes:
                return whole(*arguments)
            return map_chunks(chunk, count, -(-count // -(-count // size)))

        if jax.export.is_symbolic_dim(count):  # an export does not know how many chunks it needs
            results = whole(*arguments)
        elif on_gpu is None or count <= min(size, on_gpu):
            results = run(size)
        else:
            results = lax.platform_dependent(cpu=lambda: run(size), default=lambda: run(on_gpu))
        return results, jax.tree.map(lambda _: True, results)

    return chunked
