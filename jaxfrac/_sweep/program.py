"""The program that maps a traced function over one chunk, on any devices."""

import functools
import re
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.loops import map_chunks
from .._support.programs import KEPT_PROGRAMS
from .._support.sharding import whole_on_each_device
from .._tracing import TracedFunction


def signature_of(member: TracedFunction, one: Any) -> Hashable:
    """All that a program depends on, and none of the numbers."""
    leaves, tree = jax.tree.flatten((member, one))
    return tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)


def map_members(member: TracedFunction, chunk: Any) -> Any:
    return jax.vmap(lambda arguments: member(*arguments))(chunk)


class Program:
    """The program for one chunk. JAX frees what it has compiled when this is dropped."""

    def __init__(self, signature: Any, devices: tuple[Any, ...], size: int) -> None:
        self.signature = signature
        self.size = size
        mesh = jax.sharding.Mesh(np.array(devices), "members")
        self.split, self.whole = (jax.NamedSharding(mesh, p) for p in (jax.P("members"), jax.P()))
        self.staged = jax.jit(self._in_sequence)

    def _run(self, member: TracedFunction, chunk: Any) -> Any:
        if (mesh := jax.sharding.get_abstract_mesh()).axis_names:  # the caller's, in a trace
            if mesh.explicit_axes and self.size % mesh.size == 0:
                chunk = jax.reshard(chunk, jax.P(mesh.explicit_axes))
            return jax.tree.map(whole_on_each_device, map_members(member, chunk))
        if self.split.mesh.size == 1:
            return map_members(member, chunk)
        # With shard_map each device loops by itself, and never waits for another's slowest member.
        specs: Any = {"in_specs": (self.whole.spec, self.split.spec), "out_specs": self.split.spec}
        run = jax.shard_map(map_members, mesh=self.split.mesh, check_vma=False, **specs)
        return run(member, chunk)

    @functools.cached_property
    def executable(self) -> tuple[Any, bool]:
        """The compiled program, and whether several copies of it may run at once."""
        member, one = self.signature[0].unflatten(self.signature[1])
        member = jax.tree.map(lambda x: shaped_like(x, (), self.whole), member)
        chunk = jax.tree.map(lambda x: shaped_like(x, (self.size,), self.split), one)
        lowered = jax.jit(self._run, out_shardings=self.whole).lower(member, chunk)
        # Batched LAPACK calls in `fn` can hang when they run side by side. See `_support.linalg`.
        can_hang = re.search(r'@lapack_.*num_batch_dims = "[1-9]', lowered.as_text())
        return lowered.compile(), not can_hang

    def _in_sequence(self, member: TracedFunction, batched: tuple[Any, ...]) -> Any:
        batched = jax.tree.map(lambda x: whole_on_each_device(jnp.asarray(x)), batched)

        # Recomputing each chunk on the way back keeps a gradient's memory bounded too.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def run(members: Any) -> Any:
            return self._run(member, jax.tree.map(lambda x: x[members], batched))

        return map_chunks(run, len(jax.tree.leaves(batched)[0]), self.size)


program_for = functools.lru_cache(maxsize=KEPT_PROGRAMS)(Program)


def shaped_like(x: Any, leading: tuple[int, ...], sharding: Any = None) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leading + x.shape, x.dtype, sharding=sharding)
