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
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support import loops
from .._support.arrays import einsum, pad_time, toeplitz
from .._support.slices import store, window
from .short_lags import ShortLags

# Longer leaves need more iterations and larger products, shorter ones more FFTs and loop trips.
LONGEST_LEAF = 48
# A block's work grows with the radix, so a large one is taken only where it saves a level.
_USUAL_RADIX, _MAX_RADIX = 11, 19
_FFT_FRIENDLY = (48, 45, 42, 40, 36, 32, 30, 28, 24, 20, 18, 16, 12, 10, 8, 6, 5, 4, 3, 2, 1)


class Layout(NamedTuple):
    """The steps in a leaf, and how many blocks each level scans over, innermost level first."""

    leaf: int
    radices: tuple[int, ...]

    @property
    def steps(self) -> int:
        return self.leaf * math.prod(self.radices)

    @property
    def block_sizes(self) -> list[int]:
        return [self.leaf * math.prod(self.radices[:depth]) for depth in range(len(self.radices))]


def plan(steps: int, longest_leaf: int = LONGEST_LEAF) -> Layout:
    """Cover `steps` with the fewest levels, then modest radices, then least padding."""
    if steps <= longest_leaf:
        return Layout(steps, ())
    leaves = [size for size in _FFT_FRIENDLY if longest_leaf / 2 < size <= longest_leaf]
    layouts = [
        Layout(leaf, (*[radix] * inner, -(-steps // (leaf * radix**inner))))
        for leaf in leaves
        for radix in range(4, _MAX_RADIX)
        for inner in range(math.ceil(math.log(steps, 8)) + 1)
    ]
    feasible = [layout for layout in layouts if 2 <= layout.radices[-1] <= _MAX_RADIX]
    return min(feasible, key=lambda x: (len(x.radices), max(*x.radices, _USUAL_RADIX), x.steps))


class Kernel(eqx.Module):
    """Convolution weights, prepared once for any number of marches.

    Attributes:
        near: `near[..., i, j]` is the weight of step j in step i of the same leaf.
        far: `far[level][..., d - 1, :]` is the spectrum that reaches d blocks ahead.
        short: takes the place of `far[0]` in a march of several levels.
    """

    near: Array
    far: tuple[Array, ...]
    short: ShortLags | None
    layout: Layout = eqx.field(static=True)


def prepare(weights: Array, layout: Layout) -> Kernel:
    """Prepare `weights[..., lag]`. Lags that are missing count as zero."""
    weights = _fit(weights, layout.steps)
    far = []
    for size, radix in zip(layout.block_sizes, layout.radices, strict=True):
        blocks = weights[..., : size * radix].reshape(*weights.shape[:-1], radix, size)
        pairs = lax.complex(blocks[..., :-1, :], blocks[..., 1:, :])
        far.append(_spectrum(pairs))
    short = ShortLags.of(weights, layout.leaf, layout.radices[0]) if len(far) > 1 else None
    return Kernel(toeplitz(weights[..., : layout.leaf]), tuple(far), short, layout)


class _Position(NamedTuple):
    step: Array
    carry: Any
    output: Array


def march(
    kernel: Kernel,
    solve_leaf: Callable[[Any, Array, Array, Any], tuple[Any, Array, Array]],
    carry: Any,
    inputs: Any,
    before: tuple[Array, Array],
) -> tuple[Any, Array, Array]:
    """Scan over the leaves, giving each its `inputs` and the convolution of all earlier leaves.

    `solve_leaf(carry, past, live, inputs)` returns `(carry, signal, output)`, where `signal` is
    what gets convolved. Padding steps come last, are not `live`, and repeat the final `inputs`.
    Returns the last carry, and the signal and output of every step, appended to those `before`.
    """
    layout, dtype, first = kernel.layout, kernel.near.dtype, before[0].shape[-1]
    steps = jax.tree.leaves(inputs)[0].shape[-1]
    inputs = jax.tree.map(lambda x: _repeat_last(x, layout.steps), inputs)

    def zeros(like: Array, steps: int) -> Array:
        return jnp.zeros((*like.shape[:-1], steps), dtype)

    def leaf(at: _Position, past: Array) -> tuple[_Position, Array]:
        own = jax.tree.map(lambda x: window(x, at.step, layout.leaf), inputs)
        live = (at.step + jnp.arange(layout.leaf) < steps) | (steps == layout.steps)
        carry, signal, output = solve_leaf(at.carry, past, live, own)
        output = store(at.output, first + at.step, output)
        return _Position(at.step + layout.leaf, carry, output), signal

    def level(depth: int, at: _Position, past: Array) -> tuple[_Position, Array]:
        """Returns the signal of this block, to which the levels above add `past`."""
        if depth < 0:
            return leaf(at, past)
        radix, size = layout.radices[depth], layout.block_sizes[depth]
        short = kernel.short if depth == 0 else None

        def block(index: Array, state: Any) -> Any:
            at, memory, latest, signal = state
            if short is None:
                own, memory = _advance_by_fft(kernel.far[depth], memory, latest, index)
            else:
                own = short.at_next_leaf(memory, latest)
            own += window(past, index * size, size) if past.ndim else past
            at, latest = level(depth - 1, at, own)
            memory = memory if short is None else short.remember(memory, latest)
            return at, memory, latest, store(signal, index * size, latest)

        if short is None:
            memory = jnp.zeros((*before[0].shape[:-1], radix - 1, size), kernel.far[depth].dtype)
        else:
            memory = zeros(before[0], short.moments)
        start = at, memory, zeros(before[0], size), zeros(before[0], radix * size)
        at, _, _, signal = loops.fori_loop(0, radix, block, start)
        return at, signal

    start = _Position(jnp.zeros((), int), carry, pad_time(before[1], 0, layout.steps))
    end, signal = level(len(kernel.far) - 1, start, jnp.zeros((), dtype))
    signal = jnp.concatenate([before[0], signal[..., :steps]], axis=-1)
    return end.carry, signal, end.output[..., : first + steps]


def _advance_by_fft(far: Array, spectra: Array, latest: Array, index: Array) -> tuple[Array, Array]:
    """The sum at block `index`, and the spectra with that of the block before, `latest`, added."""

    def advance() -> tuple[Array, Array]:
        finished = store(spectra, index - 1, _spectrum(latest)[..., None, :], axis=-2)
        # An unfinished block has a zero spectrum, so its weight does not matter.
        weights = jnp.take(far, index - 1 - np.arange(far.shape[-2]), axis=-2, mode="clip")
        return _in_time((weights * finished).sum(axis=-2)), finished

    nothing = jnp.zeros(jnp.broadcast_shapes(far[..., 0, :].shape, latest.shape), latest.dtype)
    return loops.cond(index > 0, advance, lambda: (nothing, spectra))


@functools.partial(jax.jit, inline=True)  # a derivative traces it several times
def convolve(kernel: Kernel, signal: Array) -> Array:
    """The convolution with a signal that is known in advance: `march` without the loops."""
    layout, steps = kernel.layout, signal.shape[-1]
    signal = _fit(signal, layout.steps)
    leaves = signal.reshape(*signal.shape[:-1], -1, layout.leaf)
    within = einsum("...ij,...lj->...li", kernel.near, leaves)
    total = within.reshape(*within.shape[:-2], -1)
    for far, size, radix in zip(kernel.far, layout.block_sizes, layout.radices, strict=True):
        spectra = _spectrum(signal.reshape(*signal.shape[:-1], -1, radix, size))
        total += _in_time(_from_earlier_blocks(far, spectra)).reshape(total.shape)
    return total[..., :steps]


def _from_earlier_blocks(far: Array, spectra: Array) -> Array:
    """What reaches each block from those before it. The axes are (..., group, block, frequency)."""
    earlier = toeplitz(spectra.mT)[..., 1:].swapaxes(-1, -3)  # (..., distance, block, frequency)
    # With a copy of the weights for each group, their gradient sums within the groups first.
    # XLA fuses that short sum with the products, but would store them all for one long sum.
    weights = jnp.repeat(far[..., None, :, None, :], spectra.shape[-3], -4)
    return (lax.optimization_barrier(weights) * earlier).sum(axis=-3)


def _spectrum(block: Array) -> Array:
    """Crandall's right-angle transform. An imaginary part stands for the block that follows.

    It is a complex FFT of the block's own length, which XLA does in 0.6 of the time that a real
    one of twice the length takes.
    """
    return jnp.fft.fft(block * _quarter_turn(block.shape[-1], block.real.dtype))


def _in_time(spectrum: Array) -> Array:
    """The second block of a product, which nothing wraps around to."""
    turn = _quarter_turn(spectrum.shape[-1], spectrum.real.dtype)
    return (jnp.fft.ifft(spectrum) * turn.conj()).imag


@functools.lru_cache(maxsize=16)
def _quarter_turn(size: int, dtype: np.dtype) -> np.ndarray:
    return np.exp(0.5j * np.pi * np.arange(size) / size).astype(np.result_type(dtype, np.complex64))


def _fit(x: Array, steps: int) -> Array:
    return pad_time(x[..., :steps], 0, max(steps - x.shape[-1], 0))


def _repeat_last(x: Array, steps: int) -> Array:
    if x.shape[-1] == steps:
        return x
    return jnp.where(jnp.arange(steps) < x.shape[-1], _fit(x, steps), x[..., -1:])
