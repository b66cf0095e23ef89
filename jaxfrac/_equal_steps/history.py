"""Causal convolution in O(N log^2 N) time, after Hairer, Lubich and Schlichte (1985).

The steps are cut into leaves, leaves are grouped into blocks, and those into larger blocks. A level
scans over its blocks: it adds the history of the finished ones to the next by one inverse FFT, and
hands that block to the level below. So the program has O(log N) size, and rounding errors never
travel backward in time, as they would in one global FFT.

Under a level of FFTs, the innermost level uses matrix products, which are cheaper at short lags:
the last leaf directly, and the earlier ones through a few moments, since their weights are smooth.

This module knows weights and a leaf function, not equations. Time is the last axis.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._support import loops
from .._support.arrays import einsum, fit_time, pad_time, toeplitz
from .._support.slices import store, window
from . import long_lags
from .levels import Blocking
from .short_lags import ShortLags

Carry = TypeVar("Carry")
Inputs = TypeVar("Inputs")


class Convolution(eqx.Module):
    """Convolution weights, prepared once for any number of marches.

    Attributes:
        near: `near[..., i, j]` is the weight of step j in step i of the same leaf.
        far: the spectra of `long_lags`, for each level.
        short: takes the place of `far[0]` in a march of several levels.
    """

    near: Array
    far: tuple[Array, ...]
    short: ShortLags | None
    layout: Blocking = eqx.field(static=True)


def prepare(weights: Array, layout: Blocking) -> Convolution:
    """Prepare `weights[..., lag]`. Lags that are missing count as zero."""
    weights = fit_time(weights, layout.steps)
    levels = zip(layout.block_sizes, layout.radices, strict=True)
    far = [long_lags.far_spectra(weights, size, radix) for size, radix in levels]
    short = ShortLags.of(weights, layout.leaf, layout.radices[0]) if len(far) > 1 else None
    return Convolution(toeplitz(weights[..., : layout.leaf]), tuple(far), short, layout)


class _Position(NamedTuple, Generic[Carry]):
    step: Array
    carry: Carry
    output: Array


class _Level(NamedTuple):
    """A level between two of its blocks.

    Attributes:
        memory: what the finished blocks add to those to come, as spectra or as moments.
        latest: the signal of the last block.
        signal: that of all its blocks.
    """

    at: _Position
    memory: Array
    latest: Array
    signal: Array


def march(
    kernel: Convolution,
    solve_leaf: Callable[[Carry, Array, Array, Inputs], tuple[Carry, Array, Array]],
    carry: Carry,
    inputs: Inputs,
    before: tuple[Array, Array],
) -> tuple[Carry, Array, Array]:
    """Scan over the leaves, giving each its `inputs` and the convolution of all earlier leaves.

    `solve_leaf(carry, past, live, inputs)` returns `(carry, signal, output)`, where `signal` is
    what gets convolved. Padding steps come last, are not `live`, and repeat the final `inputs`.
    Returns the last carry, and the signal and output of every step, appended to those `before`.
    """
    layout = kernel.layout
    dtype = kernel.near.dtype
    first = before[0].shape[-1]
    steps = jax.tree.leaves(inputs)[0].shape[-1]
    inputs = jax.tree.map(lambda x: _repeat_last(x, layout.steps), inputs)

    def zeros(like: Array, steps: int) -> Array:
        return jnp.zeros((*like.shape[:-1], steps), dtype)

    def leaf(at: _Position, past: Array) -> tuple[_Position, Array]:
        of_leaf = jax.tree.map(lambda x: window(x, at.step, layout.leaf), inputs)
        live = (at.step + jnp.arange(layout.leaf) < steps) | (steps == layout.steps)
        carry, signal, output = solve_leaf(at.carry, past, live, of_leaf)
        output = store(at.output, first + at.step, output)
        return _Position(at.step + layout.leaf, carry, output), signal

    def level(depth: int, at: _Position, past: Array) -> tuple[_Position, Array]:
        """Returns the signal of this block, to which the levels above add `past`."""
        if depth < 0:
            return leaf(at, past)
        radix = layout.radices[depth]
        size = layout.block_sizes[depth]
        short = kernel.short if depth == 0 else None

        def block(index: Array, state: _Level) -> _Level:
            memory = state.memory
            if short is None:
                history, memory = long_lags.advance(kernel.far[depth], memory, state.latest, index)
            else:
                history = short.at_next_leaf(memory, state.latest)
            history += window(past, index * size, size) if past.ndim else past
            at, latest = level(depth - 1, state.at, history)
            memory = memory if short is None else short.remember(memory, latest)
            return _Level(at, memory, latest, store(state.signal, index * size, latest))

        if short is None:
            memory = jnp.zeros((*before[0].shape[:-1], radix - 1, size), kernel.far[depth].dtype)
        else:
            memory = zeros(before[0], short.moments)
        start = _Level(at, memory, zeros(before[0], size), zeros(before[0], radix * size))
        end = loops.fori_loop(0, radix, block, start)
        return end.at, end.signal

    start = _Position(jnp.zeros((), int), carry, pad_time(before[1], 0, layout.steps))
    end, signal = level(len(kernel.far) - 1, start, jnp.zeros((), dtype))
    signal = jnp.concatenate([before[0], signal[..., :steps]], axis=-1)
    return end.carry, signal, end.output[..., : first + steps]


@functools.partial(jax.jit, inline=True)  # a derivative traces it several times
def convolve(kernel: Convolution, signal: Array) -> Array:
    """The convolution with a signal that is known in advance: `march` without the loops."""
    layout = kernel.layout
    steps = signal.shape[-1]
    signal = fit_time(signal, layout.steps)
    leaves = signal.reshape(*signal.shape[:-1], -1, layout.leaf)
    within = einsum("...ij,...lj->...li", kernel.near, leaves)
    total = within.reshape(*within.shape[:-2], -1)
    for far, size, radix in zip(kernel.far, layout.block_sizes, layout.radices, strict=True):
        blocks = signal.reshape(*signal.shape[:-1], -1, radix, size)
        total += long_lags.from_earlier_blocks(far, blocks).reshape(total.shape)
    return total[..., :steps]


def _repeat_last(x: Array, steps: int) -> Array:
    if x.shape[-1] == steps:
        return x
    return jnp.where(jnp.arange(steps) < x.shape[-1], fit_time(x, steps), x[..., -1:])
