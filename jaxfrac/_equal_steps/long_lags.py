"""Convolution between whole blocks of steps, by FFT.

`far[..., d - 1, :]` is the spectrum of the weights that reach d blocks ahead.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support import loops
from .._support.arrays import toeplitz
from .._support.slices import store


def far_spectra(weights: Array, size: int, radix: int) -> Array:
    blocks = weights[..., : size * radix].reshape(*weights.shape[:-1], radix, size)
    return _spectrum(lax.complex(blocks[..., :-1, :], blocks[..., 1:, :]))


def advance(far: Array, spectra: Array, latest: Array, index: Array) -> tuple[Array, Array]:
    """The sum at block `index`, and the spectra with that of the block before, `latest`, added."""

    def with_latest() -> tuple[Array, Array]:
        finished = store(spectra, index - 1, _spectrum(latest)[..., None, :], axis=-2)
        # An unfinished block has a zero spectrum, so its weight does not matter.
        weights = jnp.take(far, index - 1 - np.arange(far.shape[-2]), axis=-2, mode="clip")
        return _in_time((weights * finished).sum(axis=-2)), finished

    nothing = jnp.zeros(jnp.broadcast_shapes(far[..., 0, :].shape, latest.shape), latest.dtype)
    return loops.cond(index > 0, with_latest, lambda: (nothing, spectra))


def from_earlier_blocks(far: Array, blocks: Array) -> Array:
    """What reaches each block from those before it. The axes are (..., group, block, step)."""
    spectra = _spectrum(blocks)
    earlier = toeplitz(spectra.mT)[..., 1:].swapaxes(-1, -3)  # (..., distance, block, frequency)
    # With a copy of the weights for each group, their gradient sums within the groups first.
    # XLA fuses that short sum with the products, but would store them all for one long sum.
    weights = jnp.repeat(far[..., None, :, None, :], spectra.shape[-3], -4)
    return _in_time((lax.optimization_barrier(weights) * earlier).sum(axis=-3))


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
