"""`jax.vmap` in chunks, over all cores, devices and machines."""

import concurrent.futures
import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs
from tqdm.auto import tqdm

from .._support.arrays import is_traced
from .._support.checks import check_count
from .._support.programs import KEPT_PROGRAMS
from .._support.sharding import whole_on_each_device
from .._tracing import TracedFunction, trace

# A default chunk's largest array. A CPU wants the chunk in its cache, a GPU wants it wide.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**21, 2**27
# A solver keeps about this many arrays of that size at once.
_LARGE_ARRAYS = 32
# A batch size that no other axis is likely to have, which tells batched arrays from shared ones.
_PROBE = 7919
_NO_MESH = jax.sharding.AbstractMesh((), ())


def sweep(
    fn: Callable[..., Any],
    *batched: Any,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Any:
    """`jax.vmap(fn)(*batched)`, computed in chunks of bounded memory.

    On one CPU device the chunks run on a thread for each core. Several devices share each chunk.
    Under `jax.distributed`, call it in every process with the same arguments: each gets the whole
    result. Under `jit` or `grad` the chunks run one after another, and have no progress bar.

    Args:
        fn: a function of one member. Return only what you need: the results must fit in memory.
        batched: pytrees of arrays that share the length of their first axis.
        chunk_size: the members that one device solves at once. None picks it from the size of the
            largest array in `fn`, and halves it until the program fits the device's free memory.
        devices: the devices to use. None uses `jax.devices()`. The result lies on the first.
        progress: show a progress bar.

    Examples:
        >>> print(jf.sweep(lambda a, b: a * b, jnp.arange(3), jnp.arange(3), chunk_size=2))
        [0 1 4]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one member, got {fn!r}.")
    batched = jax.tree.map(lambda x: x if is_traced(x) or _is_key(x) else np.asarray(x), batched)
    count = _batch_size(batched)
    chosen = devices is not None
    devices = tuple(jax.devices() if devices is None else devices)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices must be a non-empty list from jax.devices(), got {devices!r}.")
    if chunk_size is not None:
        chunk_size = check_count("chunk_size", chunk_size, 2**31)

    one = jax.tree.map(_one_of, batched)
    # Under an enclosing jit even a constant comes back traced.
    in_trace = is_traced(batched, jax.device_put(0))
    # The chunks have a mesh of their own, whatever mesh the caller has set.
    with contextlib.nullcontext() if in_trace else jax.sharding.use_abstract_mesh(_NO_MESH):
        member = trace(fn, *one, in_solver=False)
        shapes = member.result_shapes()
        if count == 0:
            return jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)

        # NumPy cannot hold keys.
        has_keys = any(map(_is_key, jax.tree.leaves((batched, shapes))))
        staged = in_trace or is_traced(member) or has_keys
        on_cpu = devices[0].platform == "cpu"
        workers = _core_count() if on_cpu and len(devices) == 1 and not staged else 1
        automatic = chunk_size is None and _free_bytes(devices) < sys.maxsize
        if chunk_size is None:
            budget = _CPU_BYTES if on_cpu else _ACCELERATOR_BYTES
            budget = min(budget, _free_bytes(devices) // _LARGE_ARRAYS)
            fitting = max(budget // _member_bytes(_signature(member, one)), 1)
            chunk_size = min(1 << (fitting.bit_length() - 1), -(-count // workers))
        size = min(chunk_size, -(-count // len(devices))) * len(devices)
        program = _program(_signature(member, one), devices, size)
        while automatic and not staged and size > len(devices) and not program.fits():
            size = size // len(devices) // 2 * len(devices)
            program = _program(_signature(member, one), devices, size)
        if staged:
            results = program.staged(member, batched)
        else:
            with jax.set_mesh(None), tqdm(total=count, disable=not progress, unit="problem") as bar:
                results = _run_from_host(program, member, batched, workers, bar)
        if is_traced(results):
            return results
        home = [d for d in devices if chosen and d.process_index == jax.process_index()]
        return jax.device_put(results, home[0] if home else None)


def _batch_size(batched: tuple[Any, ...]) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(batched)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"sweep needs arrays whose first axes have one length, got shapes {shapes[:8]}. As in "
            "jax.vmap a list is a pytree, so pass an array, and let fn close over shared values."
        )
    return shapes[0][0]


def _signature(member: TracedFunction, one: Any) -> Hashable:
    """All that a program depends on, and none of the numbers."""
    leaves, tree = jax.tree.flatten((member, one))
    return tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)


def _map_members(member: TracedFunction, chunk: Any) -> Any:
    return jax.vmap(lambda arguments: member(*arguments))(chunk)


class _Program:
    """The program for one chunk. JAX frees what it has compiled when this is dropped."""

    def __init__(self, signature: Any, devices: tuple[Any, ...], size: int) -> None:
        self.signature, self.size = signature, size
        mesh = jax.sharding.Mesh(np.array(devices), "members")
        self.split, self.whole = (jax.NamedSharding(mesh, p) for p in (jax.P("members"), jax.P()))
        self.staged = jax.jit(self._in_sequence)

    def _run(self, member: TracedFunction, chunk: Any) -> Any:
        if (mesh := jax.sharding.get_abstract_mesh()).axis_names:  # the caller's, in a trace
            if mesh.explicit_axes and self.size % mesh.size == 0:
                chunk = jax.reshard(chunk, jax.P(mesh.explicit_axes))
            return jax.tree.map(whole_on_each_device, _map_members(member, chunk))
        if self.split.mesh.size == 1:
            return _map_members(member, chunk)
        # With shard_map each device loops by itself, and never waits for another's slowest member.
        specs: Any = {"in_specs": (self.whole.spec, self.split.spec), "out_specs": self.split.spec}
        run = jax.shard_map(_map_members, mesh=self.split.mesh, check_vma=False, **specs)
        return run(member, chunk)

    @functools.cached_property
    def executable(self) -> tuple[Any, bool]:
        """The compiled program, and whether several copies of it may run at once."""
        member, one = self.signature[0].unflatten(self.signature[1])
        member = jax.tree.map(lambda x: _like(x, (), self.whole), member)
        chunk = jax.tree.map(lambda x: _like(x, (self.size,), self.split), one)
        lowered = jax.jit(self._run, out_shardings=self.whole).lower(member, chunk)
        # Batched LAPACK calls in `fn` can hang when they run side by side. See `_support.linalg`.
        can_hang = re.search(r'@lapack_.*num_batch_dims = "[1-9]', lowered.as_text())
        return lowered.compile(), not can_hang

    def fits(self) -> bool:
        with jax.set_mesh(None):
            need = self.executable[0].memory_analysis()
        total = need.temp_size_in_bytes + need.output_size_in_bytes + need.argument_size_in_bytes
        return bool(total <= 0.9 * _free_bytes(self.split.mesh.local_devices))

    def _in_sequence(self, member: TracedFunction, batched: tuple[Any, ...]) -> Any:
        count, size = _batch_size(batched), self.size
        members = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
        chunks = jax.tree.map(lambda x: whole_on_each_device(jnp.asarray(x))[members], batched)
        # Recomputing each chunk on the way back keeps a gradient's memory bounded too.
        run = jax.checkpoint(functools.partial(self._run, member), prevent_cse=False)
        results = jax.lax.map(run, chunks)
        return jax.tree.map(lambda x: x.reshape(members.size, *x.shape[2:])[:count], results)


_program = functools.lru_cache(maxsize=KEPT_PROGRAMS)(_Program)


def _run_from_host(
    program: _Program, member: TracedFunction, batched: tuple[Any, ...], workers: int, bar: Any
) -> Any:
    count, size, x64 = _batch_size(batched), program.size, jax.enable_x64.value
    compiled, side_by_side = program.executable
    results = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), member.result_shapes())
    member = jax.tree.map(lambda x: _place(x, program.whole), member)

    def solve_chunk(start: int) -> int:
        # A short last chunk repeats its final member, so that one program serves all.
        members = np.minimum(np.arange(start, start + size), count - 1)
        real = min(size, count - start)

        def store(whole: np.ndarray, chunk: jax.Array) -> None:
            whole[start : start + real] = np.asarray(chunk)[:real]

        with jax.enable_x64(x64):  # the caller's setting may be local to its thread
            chunk = jax.tree.map(lambda x: _place(x[members], program.split), batched)
            jax.tree.map(store, results, compiled(member, chunk))
        return real

    pool = concurrent.futures.ThreadPoolExecutor(workers if side_by_side else 1)
    try:
        for done in pool.map(solve_chunk, range(0, count, size)):
            bar.update(done)
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def _place(x: Any, sharding: jax.NamedSharding) -> jax.Array:
    if _is_key(x):
        return jax.device_put(x, sharding)
    on_host = np.asarray(x)
    return jax.make_array_from_callback(x.shape, sharding, lambda part: on_host[part])


def _is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _one_of(x: Any) -> jax.ShapeDtypeStruct:
    dtype = x.dtype if _is_key(x) else jax.dtypes.canonicalize_dtype(x.dtype)
    return jax.ShapeDtypeStruct(x.shape[1:], dtype)


def _like(x: Any, leading: tuple[int, ...], sharding: Any = None) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leading + x.shape, x.dtype, sharding=sharding)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _member_bytes(signature: Any) -> int:
    """One member's share of the largest array in the program for a batch."""
    member, one = signature[0].unflatten(signature[1])
    probe = jax.tree.map(lambda x: _like(x, (_PROBE,)), one)
    return _largest_share(jax.make_jaxpr(lambda *given: _map_members(*given))(member, probe).jaxpr)


def _largest_share(jaxpr: Jaxpr) -> int:
    variables = (*jaxpr.invars, *(v for step in jaxpr.eqns for v in step.outvars))
    arrays = [v.aval for v in variables if isinstance(v.aval, jax.core.ShapedArray)]
    shares = [a.size // _PROBE * a.dtype.itemsize for a in arrays if _PROBE in a.shape]
    return max([1, *shares, *map(_largest_share, subjaxprs(jaxpr))])


def _free_bytes(devices: Sequence[Any]) -> int:
    """On the fullest device. Several processes must agree on a chunk, so they go by the limit."""
    local = [d.memory_stats() or {} for d in devices if d.process_index == jax.process_index()]
    alone = jax.process_count() == 1
    free = [x["bytes_limit"] - alone * x["bytes_in_use"] for x in local if "bytes_limit" in x]
    return min(free, default=sys.maxsize)


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
