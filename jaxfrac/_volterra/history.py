"""Causal convolution in O(N log^2 N) time, after Hairer, Lubich and Schlichte (1985).

The steps are cut into leaves, leaves are grouped into blocks, and those into larger blocks. A level
scans over its blocks: it adds the history of the finished ones to the next by one inverse FFT, and
hands that block to the level below. So the program has O(log N) size, no large buffer is updated
step by step, and rounding errors never travel backward in time, as they would in one global FFT.

Under a level of FFTs, the innermost level uses matrix products, which are cheaper at short lags:
the last leaf directly, and the earlier ones through a few moments, since their weights are smooth.

This module knows weights and a leaf function, not equations. Time is the last axis.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support import loops
from .._support.arrays import einsum, pad_time, toeplitz
from .short_lags import ShortLags

# Longer leaves need more iterations and larger products, shorter ones more FFTs and loop trips.
LONGEST_LEAF = 48
# A block's work grows with the radix, so a large one is taken only where it saves a level.
_USUAL_RADIX, _MAX_RADIX = 11, 19
_FFT_FRIENDLY = (48, 45, 42, 40, 36, 32, 30, 28, 24, 20, 18, 16, 12, 10, 8, 6, 5, 4, 3, 2, 1)

_Position = tuple[Array, Any]  # the number of steps taken, and the leaf function's carry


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
        far: for each level, `far[level][d - 1]` is the spectrum that reaches d blocks ahead.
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
        blocks = _split(weights[..., : size * radix], radix)
        far.append(jnp.fft.rfft(jnp.concatenate([blocks[:-1], blocks[1:]], axis=-1)))
    short = ShortLags.of(weights, layout.leaf, layout.radices[0]) if len(far) > 1 else None
    return Kernel(toeplitz(weights[..., : layout.leaf]), tuple(far), short, layout)


def march(
    kernel: Kernel,
    solve_leaf: Callable[[Any, Array, Any], tuple[Any, Array, Any]],
    carry: Any,
    known: Array,
    inputs: Any,
) -> tuple[Any, Array, Any]:
    """Scan over the leaves, giving each `known` plus the convolution of all earlier leaves.

    `solve_leaf(carry, known, inputs)` returns `(carry, signal, outputs)`, where `signal` is what
    gets convolved. Padding steps come last, and repeat the final `known` and `inputs`.
    Returns the last carry, and the signal and outputs of every step.
    """
    *signal_shape, steps = known.shape
    layout = kernel.layout
    known, inputs = jax.tree.map(
        lambda x: pad_time(x, 0, layout.steps - x.shape[-1], "edge"), (known, inputs)
    )

    # The leaves cut out their own inputs: XLA would compile a kernel for each slice at each level.
    def leaf(position: _Position, known: Array) -> tuple[_Position, Array, Any]:
        step, carry = position
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, step, layout.leaf, -1), inputs)
        carry, signal, outputs = solve_leaf(carry, known, own)
        return (step + layout.leaf, carry), signal, outputs

    def over_leaves(
        short: ShortLags, position: _Position, known: Array
    ) -> tuple[_Position, Array, Any]:
        def block(state: Any, known: Array) -> tuple[Any, Any]:
            position, moments, latest = state
            past, moments = short.advance(moments, latest)
            position, signal, outputs = leaf(position, known + past)
            return (position, moments, jnp.broadcast_to(signal, latest.shape)), (signal, outputs)

        empty = (jnp.zeros((*signal_shape, n), known.dtype) for n in (short.moments, layout.leaf))
        (position, _, _), results = loops.scan(
            block, (position, *empty), _split(known, layout.radices[0])
        )
        return position, *jax.tree.map(_join, results)

    def level(depth: int, position: _Position, known: Array) -> tuple[_Position, Array, Any]:
        if depth < 0:
            return leaf(position, known)
        if depth == 0 and kernel.short is not None:
            return over_leaves(kernel.short, position, known)
        far, radix, size = kernel.far[depth], layout.radices[depth], layout.block_sizes[depth]

        def history(index: Array, spectra: Array, latest: Array) -> tuple[Array, Array]:
            spectra = lax.dynamic_update_index_in_dim(spectra, _spectrum(latest), index - 1, -2)
            # Blocks that are not finished have a zero spectrum, so their weight does not matter.
            total = sum(far[index - 1 - k] * spectra[..., k, :] for k in range(radix - 1))
            return spectra, _in_time(jnp.asarray(total))

        def block(state: Any, known: Array) -> tuple[Any, Any]:
            position, spectra, latest = state
            index = lax.rem(lax.div(position[0], size), radix)
            nothing = spectra, jnp.zeros_like(known)
            spectra, past = loops.cond(
                index > 0, lambda: history(index, spectra, latest), lambda: nothing
            )
            position, signal, outputs = level(depth - 1, position, known + past)
            return (position, spectra, jnp.broadcast_to(signal, latest.shape)), (signal, outputs)

        spectra = jnp.zeros((*signal_shape, radix - 1, size + 1), far.dtype)
        latest = jnp.zeros((*signal_shape, size), known.dtype)
        start = position, spectra, latest
        (position, _, _), results = loops.scan(block, start, _split(known, radix))
        signal, outputs = jax.tree.map(_join, results)
        return position, signal, outputs

    (_, carry), *results = level(len(kernel.far) - 1, (jnp.zeros((), int), carry), known)
    return carry, *jax.tree.map(lambda x: x[..., :steps], results)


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
    weights = jnp.repeat(jnp.moveaxis(far, 0, -2)[..., None, :, None, :], spectra.shape[-3], -4)
    return (lax.optimization_barrier(weights) * earlier).sum(axis=-3)


def _spectrum(block: Array) -> Array:
    return jnp.fft.rfft(block, 2 * block.shape[-1])


def _in_time(spectrum: Array) -> Array:
    """The half of a circular convolution that does not wrap around."""
    return jnp.fft.irfft(spectrum)[..., spectrum.shape[-1] - 1 :]


def _fit(x: Array, steps: int) -> Array:
    return pad_time(x[..., :steps], 0, max(steps - x.shape[-1], 0))


def _split(x: Array, count: int) -> Array:
    return jnp.moveaxis(x.reshape(*x.shape[:-1], count, -1), -2, 0)


def _join(blocks: Array) -> Array:
    return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)
