"""Convolution over a few leaves of steps, by matrix products. Nothing here has a derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.arrays import einsum
from .._support.batching import custom_vmap

# At two leaves' distance, each degree of a polynomial gains a factor of 5.8 on a power of the lag.
_MOMENTS = {np.dtype("float64"): 18, np.dtype("float32"): 8}
# An extrapolation has as many terms as the rounding that it amplifies allows.
_TREND_TERMS = {np.dtype("float64"): 8, np.dtype("float32"): 3}
# Before this lag, BDF2's weights still hold a part that falls as 3^-lag.
_SMOOTH_FROM = 30


class ShortLags(NamedTuple):
    """What the earlier leaves of a block add to the next.

    Each matrix multiplies from the right. The members of a batch then stay the rows of a product,
    and nothing is transposed inside the loop.

    Attributes:
        adjacent: the weights of the last leaf, as a matrix, and `diagonals` the same as a vector.
        coupling: from the moments of the leaves before that, latest first, to those of the sum.
    """

    adjacent: Array
    diagonals: Array
    coupling: Array

    @classmethod
    def of(cls, weights: Array, leaf: int, radix: int) -> "ShortLags":
        basis = _basis(leaf, weights.dtype)
        lags = np.subtract.outer(*2 * [np.arange(leaf)])
        windows = weights[..., leaf * np.arange(1, radix - 1)[:, None] + np.arange(2 * leaf)]
        coupling = einsum("...dl,lmn->...dnm", windows, _by_diagonal(leaf, weights.dtype))
        coupling = coupling.reshape(*weights.shape[:-1], -1, basis.shape[1])
        return cls(weights[..., leaf - lags], weights[..., : 2 * leaf], coupling)

    @property
    def moments(self) -> int:
        """How many are kept: those of the latest leaf, then those of the leaves before it."""
        return sum(self.coupling.shape[-2:])

    def at_next_leaf(self, moments: Array, latest: Array) -> Array:
        basis = _basis(latest.shape[-1], latest.dtype)
        smooth = _times(_times(moments[..., basis.shape[1] :], self.coupling), basis.T)
        return smooth + toeplitz_product(self.adjacent, self.diagonals, latest)

    def remember(self, moments: Array, latest: Array) -> Array:
        own = _times(latest, _basis(latest.shape[-1], latest.dtype))
        return jnp.concatenate([own, moments[..., : -own.shape[-1]]], axis=-1)


def trend(signal: Array) -> Array:
    """A leaf's coefficients in `trend_basis`. `remember` asks for the same product, made once."""
    moments = _times(signal, _polynomials(signal.shape[-1], signal.dtype)[0])
    return moments[..., : _TREND_TERMS[signal.dtype]]


def trend_basis(leaf: int, dtype: np.dtype) -> list[np.ndarray]:
    """The polynomials that extrapolate a leaf: on its own steps, and on those of the next."""
    return [values[:, : _TREND_TERMS[dtype]] for values in _polynomials(leaf, dtype)]


@functools.cache
def _polynomials(leaf: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal polynomials on a leaf's steps, as columns, and their values on the next leaf."""
    degree = min(_MOMENTS[dtype], leaf) - 1
    values = np.polynomial.legendre.legvander(np.arange(1, 4 * leaf, 2) / leaf - 1, degree)
    here, triangle = np.linalg.qr(values[:leaf])
    return here.astype(dtype), (values[leaf:] @ np.linalg.inv(triangle)).astype(dtype)


@functools.cache
def _basis(leaf: int, dtype: np.dtype) -> np.ndarray:
    return _polynomials(leaf, dtype)[0] if leaf >= _SMOOTH_FROM else np.eye(leaf, dtype=dtype)


@functools.cache
def _by_diagonal(leaf: int, dtype: np.dtype) -> np.ndarray:
    """Each diagonal of a square matrix, from the upper right on, in that basis."""
    basis = _basis(leaf, dtype)
    return np.stack(
        [basis.T @ np.eye(leaf, k=leaf - k, dtype=dtype) @ basis for k in range(2 * leaf)]
    )


def _times(x: Array, matrix: Any) -> Array:
    x = lax.broadcast_to_rank(x, max(x.ndim, matrix.ndim - 1))
    return einsum("...j,...ji->...i", x, matrix)


@custom_vmap
def toeplitz_product(matrix: Array, diagonals: Array, x: Array) -> Array:
    """`x @ matrix`, where `matrix[..., j, i]` is `diagonals[..., size + i - j]`."""
    return _times(x, matrix)


@toeplitz_product.def_vmap
def _product_of_batch(size: int, batched: Any, matrix: Array, diagonals: Array, x: Array) -> Any:
    axes = [0 if is_batched else None for is_batched in batched]
    # Shared weights make one fast matrix product. A matrix for each member would not fit the cache.
    if batched[0]:
        return jax.vmap(_sum_of_shifts, axes[1:])(diagonals, x), True
    return jax.vmap(_times, (axes[2], None))(x, matrix), True


def _sum_of_shifts(diagonals: Array, x: Array) -> Array:
    size = x.shape[-1]
    diagonals = lax.optimization_barrier(diagonals)
    terms = [diagonals[..., size - j : 2 * size - j] * x[..., j, None] for j in range(size)]
    return lax.optimization_barrier(sum(terms[1:], terms[0]))
