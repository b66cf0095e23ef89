"""Run something that needs much memory on a batch, a part at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import linalg
from .arrays import Tree, all_finite
from .batching import custom_vmap
from .fallbacks import Batch, spread
from .loops import batched_with, recompute_if

# A GPU pays all its waits again for each part, so it gets this share of its memory, or of an A100's
# when the program is compiled on a machine without it.
_GPU_SHARE = 0.38
_A100_BYTES = 40 * 2**30


def members_on_a_gpu(member_bytes: int) -> int:
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _A100_BYTES)
    return max(int(_GPU_SHARE * memory // member_bytes), 1)


def in_parts_if(
    needed: Array, compute: Callable[..., Tree], given: Any, otherwise: Tree, member_bytes: int
) -> Tree:
    """`compute(needed, *given) if needed else otherwise`. It has no derivative.

    Of the members that need it, a CPU takes one at a time, so that none waits for another. A GPU
    takes as many as fit. `compute` must close over no array.
    """

    def member(needed: Array, given: Any, otherwise: Tree) -> Tree:
        return recompute_if(needed, lambda: compute(needed, *given), otherwise)

    return _in_parts(member, member_bytes)(needed, given, otherwise)


def in_parts_unless_shared(
    source: Any, compute: Callable[..., Tree], given: Any, member_bytes: int
) -> Tree:
    """`compute(*given)`, whose large arrays are made from `source` alone. It has no derivative.

    A batch that shares the `source` holds them once, and stays whole.
    """
    traced_once = jax.jit(compute)
    blank = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(*given))
    always = batched_with(all_finite(source), jnp.bool(True))
    return in_parts_if(always, lambda _, *own: traced_once(*own), given, blank, member_bytes)


def _in_parts(member: Callable[[Array, Any, Tree], Tree], member_bytes: int) -> Callable[..., Tree]:
    member = jax.jit(member, inline=True)  # one trace serves the rule too
    by_member = custom_vmap(member)

    @by_member.def_vmap
    def _(count: int, batched: Any, needed: Array, given: Any, otherwise: Tree) -> Any:
        is_whole = not batched[0] or jax.export.is_symbolic_dim(count) or count == 0
        lanes = 1 if is_whole else min(members_on_a_gpu(member_bytes), count)
        mesh = jax.sharding.get_abstract_mesh()
        devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes + mesh.explicit_axes)

        def all_members(_: Array, inputs: tuple[Array, Any], otherwise: Tree) -> Tree:
            mapped = [*batched[:2], jax.tree.map(lambda _: True, otherwise)]
            batch = Batch(member, count, mapped, (*inputs, otherwise))
            # Members that differ only in a direction or a right side share what is large.
            if is_whole:
                return batch.together()
            take = batch.in_groups if devices == 1 else _on_devices(batch, devices)
            return linalg.by_platform(cpu=lambda: take(1), other=lambda: take(lanes))

        # To a `vmap` further out, this batch is one member.
        outer = _in_parts(all_members, lanes * member_bytes)
        results = outer(needed.any(), (needed, given), spread(batched[2], otherwise, count))
        return results, jax.tree.map(lambda _: True, results)

    return by_member


def _on_devices(batch: Batch, devices: int) -> Callable[[int], Any]:
    """For a batch that is split over devices. Gathering would undo that, so each takes its own
    members in order, so many lanes at a time."""
    devices = math.gcd(devices, batch.count)
    share = batch.count // devices

    def take(lanes: int) -> Any:
        rounds = -(-share // lanes)
        lanes = -(-share // rounds)

        def by_round(x: Array) -> Array:
            x = x.reshape(devices, share, *x.shape[1:])
            x = jnp.concatenate([x, x[:, : rounds * lanes - share]], axis=1)
            x = x.reshape(devices, rounds, lanes, *x.shape[2:]).swapaxes(0, 1)
            return x.reshape(rounds, devices * lanes, *x.shape[3:])

        def by_member(x: Array) -> Array:
            x = x.reshape(rounds, devices, lanes, *x.shape[2:]).swapaxes(0, 1)
            x = x.reshape(devices, rounds * lanes, *x.shape[3:])[:, :share]
            return x.reshape(batch.count, *x.shape[2:])

        tables = batch.of_members(by_round)

        def one_round(number: Array) -> Any:
            part = batch._replace(arguments=tables).of_members(lambda x: x[number])
            return batch._replace(count=devices * lanes, arguments=part).together()

        return jax.tree.map(by_member, lax.map(one_round, jnp.arange(rounds)))

    return take
