"""`jax.vmap` in chunks, over all cores, devices and machines."""

import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from .._support.arrays import is_plain_call, is_traced
from .._support.checks import any_array, check_count
from .._tracing import TracedFunction, trace
from .program import Program, program_for, signature_of
from .random_keys import is_key, with_keys, without_keys
from .sizes import default_size, fits, is_bounded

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
    batched = read_batch(batched)
    chosen = devices is not None
    devices = tuple(jax.devices() if devices is None else devices)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(f"devices must be a non-empty list from jax.devices(), got {devices!r}.")
    if chunk_size is not None:
        chunk_size = check_count("chunk_size", chunk_size, 2**31)

    def on_arrays(*arguments: Any) -> Any:
        return without_keys(fn(*with_keys(arguments)))

    functools.update_wrapper(on_arrays, fn, assigned=(), updated=())
    return with_keys(
        _sweep(on_arrays, read_batch(without_keys(batched)), chunk_size, devices, chosen, progress)
    )


def _sweep(
    fn: Callable[..., Any],
    batched: tuple[Any, ...],
    chunk_size: int | None,
    devices: tuple[Any, ...],
    chosen: bool,
    progress: bool,
) -> Any:
    """If the `devices` were `chosen`, the result is put on the first."""
    count = batch_size(batched)
    one = jax.tree.map(_one_of, batched)
    in_trace = not is_plain_call(batched)
    # The chunks have a mesh of their own, whatever mesh the caller has set.
    with contextlib.nullcontext() if in_trace else jax.sharding.use_abstract_mesh(_NO_MESH):
        member = trace(fn, *one, in_solver=False)
        shapes = member.result_shapes()
        if count == 0:
            return jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)

        staged = in_trace or is_traced(member)
        on_cpu = devices[0].platform == "cpu"
        workers = _core_count() if on_cpu and len(devices) == 1 and not staged else 1
        automatic = chunk_size is None and is_bounded(devices)
        if chunk_size is None:
            chunk_size = min(default_size(signature_of(member, one), devices), -(-count // workers))
        size = min(chunk_size, -(-count // len(devices))) * len(devices)
        program = program_for(signature_of(member, one), devices, size)
        while automatic and not staged and size > len(devices) and not fits(program):
            size = size // len(devices) // 2 * len(devices)
            program = program_for(signature_of(member, one), devices, size)
        if staged:
            results = program.staged(member, batched)
        else:
            with jax.set_mesh(None), tqdm(total=count, disable=not progress, unit="problem") as bar:
                results = _run_from_host(program, member, batched, workers, bar)
        if is_traced(results):
            return results
        home = [d for d in devices if chosen and d.process_index == jax.process_index()]
        return jax.device_put(results, home[0] if home else None)


def read_batch(batched: tuple[Any, ...]) -> tuple[Any, ...]:
    """Pytrees of arrays that share their first axis."""
    batched = jax.tree.map(lambda x: x if is_key(x) else any_array("A batch", x), batched)
    shapes = [leaf.shape for leaf in jax.tree.leaves(batched)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"A batch needs arrays whose first axes have one length, got shapes {shapes[:8]}. As "
            "in jax.vmap a list is a pytree, so pass an array, and close over shared values."
        )
    return batched


def batch_size(batched: tuple[Any, ...]) -> int:
    return len(jax.tree.leaves(batched)[0])


def _run_from_host(
    program: Program, member: TracedFunction, batched: tuple[Any, ...], workers: int, bar: Any
) -> Any:
    count = batch_size(batched)
    size = program.size
    x64 = jax.enable_x64.value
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
    if is_key(x):  # one that the function closes over
        return jax.device_put(x, sharding)
    on_host = np.asarray(x)
    return jax.make_array_from_callback(x.shape, sharding, lambda part: on_host[part])


def _one_of(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype))


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
