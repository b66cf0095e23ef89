"""`jax.vmap` in chunks, over all cores, devices and machines."""

import concurrent.futures
import functools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs
from tqdm.auto import tqdm

from .._arguments import fingerprint
from .._support.arrays import is_traced
from .._support.checks import check_count

# A default chunk's largest array. A CPU wants the chunk in its cache, a GPU wants it wide.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**21, 2**27
# A batch size that no other axis is likely to have, which tells batched arrays from shared ones.
_PROBE = 7919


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
            largest array in `fn`.
        devices: the devices to use. None uses `jax.devices()`.
        progress: show a progress bar.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one member, got {fn!r}.")
    batched = jax.tree.map(lambda x: x if is_traced(x) or _is_key(x) else np.asarray(x), batched)
    count = _batch_size(batched)
    devices = tuple(jax.devices() if devices is None else devices)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices must be a non-empty list from jax.devices(), got {devices!r}.")
    if chunk_size is not None:
        chunk_size = check_count("chunk_size", chunk_size, 2**31)

    member, run = _programs(_Keyed(fn), devices)
    one = jax.tree.map(lambda x: _shape_of(x, ()), batched)
    traced, shapes = jax.make_jaxpr(member, return_shape=True)(*one)
    if count == 0:
        return jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)

    on_cpu = devices[0].platform == "cpu"
    # Under an enclosing jit even a constant comes back traced.
    staged = is_traced(batched, traced.consts, jax.device_put(0))
    staged |= any(map(_is_key, jax.tree.leaves((batched, shapes))))  # NumPy cannot hold keys
    workers = _core_count() if on_cpu and len(devices) == 1 and not staged else 1
    if chunk_size is None:
        budget = _CPU_BYTES if on_cpu else _ACCELERATOR_BYTES
        probe = jax.tree.map(lambda x: _shape_of(x, (_PROBE,)), batched)
        fitting = max(budget // _member_bytes(jax.make_jaxpr(jax.vmap(member))(*probe).jaxpr), 1)
        chunk_size = min(1 << (fitting.bit_length() - 1), -(-count // workers))
    size = min(chunk_size, -(-count // len(devices))) * len(devices)
    if staged:
        return _run_staged(run, batched, count, size)
    with tqdm(total=count, disable=not progress, unit="problem") as bar:
        return _run_from_host(run, batched, shapes, size, devices, workers, bar)


def _batch_size(batched: tuple[Any, ...]) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(batched)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"sweep needs arrays whose first axes have one length, got shapes {shapes[:8]}. As in "
            "jax.vmap a list is a pytree, so pass an array, and let fn close over shared values."
        )
    return shapes[0][0]


class _Keyed:
    """A function, as a cache key that changes with the numbers that it captures."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self.key = fn, (id(fn), fingerprint(fn))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and other.key == self.key


@functools.lru_cache(maxsize=32)
def _programs(keyed: _Keyed, devices: tuple[Any, ...]) -> tuple[Any, Any]:
    """The jitted functions for one member and for one chunk. They share one trace of `fn`."""
    member = jax.jit(lambda *arguments: keyed.fn(*arguments))
    run = jax.vmap(member)
    if len(devices) == 1:
        return member, jax.jit(run)
    # With shard_map each device loops by itself, and never waits for another's slowest member.
    split = _sharding(devices)
    run = jax.shard_map(
        run, mesh=split.mesh, in_specs=split.spec, out_specs=split.spec, check_vma=False
    )
    return member, jax.jit(run, out_shardings=jax.NamedSharding(split.mesh, jax.P()))


def _sharding(devices: tuple[Any, ...]) -> jax.NamedSharding:
    return jax.NamedSharding(jax.sharding.Mesh(np.array(devices), "members"), jax.P("members"))


def _run_from_host(
    run: Any,
    batched: tuple[Any, ...],
    shapes: Any,
    size: int,
    devices: tuple[Any, ...],
    workers: int,
    bar: Any,
) -> Any:
    count, sharding, x64 = _batch_size(batched), _sharding(devices), jax.enable_x64.value
    lowered = run.lower(*jax.tree.map(lambda x: _shape_of(x, (size,), sharding), batched))
    compiled = lowered.compile()
    # Batched LAPACK calls in `fn` can hang when they run side by side. See `_support.linalg`.
    if workers > 1 and re.search(r'@lapack_.*num_batch_dims = "[1-9]', lowered.as_text()):
        workers = 1
    results = jax.tree.map(lambda x: np.empty((count, *x.shape), x.dtype), shapes)

    def solve_chunk(start: int) -> int:
        # A short last chunk repeats its final member, so that one program serves all.
        members = np.minimum(np.arange(start, start + size), count - 1)
        real = min(size, count - start)

        def scatter(x: np.ndarray) -> jax.Array:
            chunk = x[members]
            return jax.make_array_from_callback(chunk.shape, sharding, lambda part: chunk[part])

        def store(whole: np.ndarray, chunk: jax.Array) -> None:
            whole[start : start + real] = np.asarray(chunk)[:real]

        with jax.enable_x64(x64):  # the caller's setting may be local to its thread
            jax.tree.map(store, results, compiled(*jax.tree.map(scatter, batched)))
        return real

    pool = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        for done in pool.map(solve_chunk, range(0, count, size)):
            bar.update(done)
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.device_put(results)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _run_staged(run: Any, batched: tuple[Any, ...], count: int, size: int) -> Any:
    members = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
    chunks = jax.tree.map(lambda x: jnp.asarray(x)[members], batched)
    # Recomputing each chunk on the way back keeps a gradient's memory bounded too.
    results = jax.lax.map(jax.checkpoint(lambda chunk: run(*chunk), prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.reshape(members.size, *x.shape[2:])[:count], results)


def _is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _shape_of(x: Any, leading: tuple[int, ...], sharding: Any = None) -> jax.ShapeDtypeStruct:
    dtype = x.dtype if _is_key(x) else jax.dtypes.canonicalize_dtype(x.dtype)
    return jax.ShapeDtypeStruct(leading + x.shape[1:], dtype, sharding=sharding)


def _member_bytes(jaxpr: Jaxpr) -> int:
    """One member's share of the largest array in a program for a batch of `_PROBE`."""
    variables = (*jaxpr.invars, *(v for step in jaxpr.eqns for v in step.outvars))
    arrays = [v.aval for v in variables if isinstance(v.aval, jax.core.ShapedArray)]
    shares = [a.size // _PROBE * a.dtype.itemsize for a in arrays if _PROBE in a.shape]
    return max([1, *shares, *map(_member_bytes, subjaxprs(jaxpr))])


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
