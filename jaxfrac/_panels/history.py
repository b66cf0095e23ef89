"""The past of F in a fixed number of values, from which follow its integrals of every order.

Those values are F convolved with t^m / m! and with exp(-r t): see `exponentials`. Time is counted
in a unit that grows as it passes, so the first panels can be as narrow as the numbers allow.

This module knows rates F and panel widths, not equations. Any leading axes are carried along.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.arrays import einsum, pad_time
from .._support.loops import any_member, cond
from .exponentials import (
    SLOWEST_RATE,
    UNIT_OCTAVES,
    Resolution,
    decay_table,
    factorials,
    kernel_weights,
    moment_table,
    slow_decay,
)
from .points import Points

# With more components, it is cheaper to form a panel's linear maps as matrices that all share.
_WIDE = 320


class Kernel(NamedTuple):
    """The kernels of I^order, with leading axes (channel, component or 1)."""

    order: Array
    polynomial: Array
    exponentials: Array

    @classmethod
    def of(cls, order: Array, rates: np.ndarray) -> "Kernel":
        return cls(order, *kernel_weights(order, rates))

    def taylor_coefficients(self, polynomial: Array) -> Array:
        """The derivatives, at the end of the last panel, of the integrals' polynomial parts."""
        count = polynomial.shape[-1]
        return _weighted_slices(
            polynomial[..., None, :, :], pad_time(self.polynomial, 0, count), 1, count
        )


class Width(NamedTuple):
    """A panel's width in the history's unit: a stretch near 1 of a width on the lattice.

    Attributes:
        steps: how far below 1 on the lattice.
        terms: of the tables' polynomials at that stretch.
    """

    steps: Array
    powers: Array
    stretch_powers: Array
    terms: Array

    @classmethod
    @functools.partial(jax.jit, static_argnums=0)
    def of(cls, span: Array) -> "Width":
        resolution = Resolution.of(span.dtype)
        deepest = resolution.per_octave * resolution.depth
        steps = jnp.clip(_lattice_steps(lax.stop_gradient(span), resolution), 0, deepest)
        stretch = span * jnp.asarray(resolution.lattice(np.arange(deepest + 1)), span.dtype)[steps]
        bases = jnp.stack([span, stretch, (stretch - 1) / resolution.half_step])[:, None]
        # Without the barrier XLA computes these again for each element that they multiply.
        powers = lax.optimization_barrier(_powers(bases, resolution.powers))
        return cls(steps, powers[0], powers[1], powers[2, : resolution.stretch_terms])

    @property
    def span(self) -> Array:
        return self.powers[1]

    @property
    def taylor_terms(self) -> Array:
        return self.powers * (1 / factorials(len(self.powers))).astype(self.powers.dtype)


class History(NamedTuple):
    """The convolutions at the end of the last panel, with time in units of `unit`."""

    unit: Array  # see `unit_for`
    polynomial: Array
    exponentials: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], degree: int, dtype: np.dtype) -> "History":
        resolution = Resolution.of(dtype)
        counts = resolution.powers, len(resolution.rates(degree))
        return cls(jnp.zeros((), dtype), *(jnp.zeros((*shape, count), dtype) for count in counts))

    @jax.jit
    def in_unit(self, unit: Array) -> "History":
        """The same past in a unit that is no shorter.

        The fastest rates drop out, and new slow ones are read off the polynomial.
        """
        resolution = Resolution.of(unit.dtype)
        count = self.exponentials.shape[-1]

        def converted() -> tuple[Array, Array]:
            ratio = self.unit / unit
            shift = jnp.minimum(_lattice_steps(ratio, resolution), count)
            is_new = np.arange(count) < shift
            rates = (SLOWEST_RATE * resolution.lattice(np.arange(count))).astype(ratio.dtype)
            new = self._series(self.polynomial, jnp.where(is_new, -rates * ratio, 0))
            exponentials = jnp.where(is_new, new, _shifted(self.exponentials, -shift, count))
            return self.polynomial * ratio * _powers(ratio, resolution.powers), exponentials * ratio

        changed = any_member((unit > self.unit) & (self.unit > 0))
        return type(self)(unit, *cond(changed, converted, lambda: self[1:]))

    @jax.jit
    def integrals(self, kernel: Kernel, points: Points, width: Width) -> Array:
        """The past's share of the integrals at the next panel's nodes.

        The last axes are (channel, component, node).
        """
        if self.polynomial.shape[-2] <= _WIDE or kernel.order.shape[-2] > 1:
            return self._integrals(kernel, points, width)
        whole = jnp.concatenate(self[1:], axis=-1)
        powers = self.polynomial.shape[-1]
        basis = jnp.split(jnp.eye(whole.shape[-1], dtype=whole.dtype), [powers], axis=-1)
        matrix = type(self)(self.unit, *basis)._integrals(kernel, points, width)
        return einsum("...ak,ckj->...caj", whole, matrix)

    def _integrals(self, kernel: Kernel, points: Points, width: Width) -> Array:
        resolution = Resolution.of(self.unit.dtype)
        dtype = self.unit.dtype
        steps = width.steps
        powers = resolution.powers
        slow_count = resolution.per_octave * resolution.depth
        weighted = kernel.exponentials * self.exponentials[..., None, :, :]
        slow, window = jnp.split(
            _shifted(weighted, steps - slow_count, slow_count), [slow_count], -1
        )

        # Whatever varies slowly across the panel is a polynomial there.
        taylor = einsum("...z,zm->...m", slow, slow_decay(dtype)) * width.stretch_powers
        taylor += self._taylor_coefficients(kernel) * width.taylor_terms
        smooth = points.apply(lambda family: family.nodes[:, None] ** np.arange(powers), taylor)
        terms = points.apply(lambda family: decay_table(family, dtype), window)
        decayed = self._stretched(width, terms, points.degree)
        return (smooth + decayed) * self.unit**kernel.order

    @jax.jit
    def after(self, points: Points, width: Width, rates: Array) -> "History":
        """The history once a panel with these `rates` at its nodes has passed."""
        if rates.shape[-2] > _WIDE:
            identity = jnp.eye(points.degree, dtype=rates.dtype)
            added = [
                einsum("...j,jk->...k", rates, x) for x in self._added(points, width, identity)
            ]
        else:
            added = self._added(points, width, rates)
        polynomial, exponentials = self.faded(points, width)
        return History(
            self.unit, polynomial + added[0], lax.optimization_barrier(exponentials + added[1])
        )

    def with_impulse(self, area: Array) -> "History":
        """As if F had had this `area`, for each component, in the last instant."""
        added = area / self.unit
        polynomial = self.polynomial.at[..., 0].add(added)
        return History(self.unit, polynomial, self.exponentials + added[..., None])

    def faded(self, points: Points, width: Width) -> tuple[Array, Array]:
        """What is left of the convolutions after a panel on which F is zero."""
        resolution = Resolution.of(self.unit.dtype)
        dtype = self.unit.dtype
        powers = resolution.powers
        z = resolution.rates(points.degree).astype(dtype) * width.span
        carried = _weighted_slices(
            width.taylor_terms, pad_time(self.polynomial, powers, 0), -1, powers, powers
        )
        return carried, self.exponentials * jnp.exp(-z)

    def _added(self, points: Points, width: Width, rates: Array) -> list[Array]:
        resolution = Resolution.of(self.unit.dtype)
        dtype = self.unit.dtype
        span = width.span
        powers = resolution.powers
        count = self.exponentials.shape[-1]
        # By way of the Legendre coefficients, both families of points share the large product.
        coefficients = points.apply(lambda family: family.to_legendre, rates)
        moments = einsum("...k,km->...m", coefficients, moment_table(points.degree, dtype).T)
        moments = lax.optimization_barrier(moments)  # or its transpose becomes one slow kernel
        first = powers + resolution.fast_terms
        repeated = moments[..., :powers]
        slopes = moments[..., powers:first]
        size = resolution.window(points.degree)
        window = self._stretched(width, moments, size, first)

        z = resolution.rates(points.degree).astype(dtype) * span
        place = np.arange(count) - width.steps
        is_slow = place < 0
        is_fast = place >= window.shape[-1]
        reciprocal = 1 / jnp.where(is_fast, z, 1)
        slow = self._series(repeated, jnp.where(is_slow, -z, 0))
        fast = self._series(slopes, reciprocal)
        added = jnp.where(is_fast, reciprocal * fast, _placed(window, width.steps, count))
        return [span * width.powers * repeated, span * jnp.where(is_slow, slow, added)]

    def _series(self, coefficients: Array, x: Array) -> Array:
        total = coefficients[..., -1:]
        for m in reversed(range(coefficients.shape[-1] - 1)):
            total = coefficients[..., m : m + 1] + x * total
        return total

    def _taylor_coefficients(self, kernel: Kernel) -> Array:
        return kernel.taylor_coefficients(self.polynomial)

    def _stretched(self, width: Width, terms: Array, size: int, first: int = 0) -> Array:
        """A table's polynomial, whose `terms` are runs of `size` from the `first` entry on."""
        return _weighted_slices(width.terms, terms, size, size, first)


class HistoryToTranspose(History):
    """The same sums as reductions. Written out, each term would transpose into two kernels."""

    def _series(self, coefficients: Array, x: Array) -> Array:
        return (coefficients[..., None] * _powers(x[:, None], coefficients.shape[-1]).T).sum(-2)

    def _taylor_coefficients(self, kernel: Kernel) -> Array:
        m = np.arange(self.polynomial.shape[-1])
        shifted = pad_time(kernel.polynomial, 0, len(m))[..., m[:, None] + m]
        return (self.polynomial[..., None, :, :, None] * shifted).sum(-2)

    def _stretched(self, width: Width, terms: Array, size: int, first: int = 0) -> Array:
        runs = terms[..., first:].reshape(*terms.shape[:-1], -1, size)
        return (width.terms[:, None] * runs).sum(axis=-2)


@jax.jit
def unit_for(elapsed: Array, length: Array) -> Array:
    """A power of 2 above `elapsed`. It changes seldom, and not at all in most of the span.

    It is made from the bits, because `exp2` is not exact.
    """
    info = jnp.finfo(elapsed.dtype)
    bits = np.dtype(f"int{info.bits}")
    now, end = (lax.bitcast_convert_type(x, bits) >> info.nmant for x in (elapsed, length))
    exponent = end + 1 - jnp.maximum(end - now, 0) // UNIT_OCTAVES * UNIT_OCTAVES
    return lax.bitcast_convert_type(exponent << info.nmant, elapsed.dtype)


def _weighted_slices(weights: Array, x: Array, stride: int, length: int, first: int = 0) -> Array:
    """The sum over k of weights[k] times the slice of `x` from first + k stride.

    Written out it is one vectorised kernel, several times faster than a reduction or a product
    for each member of a batch.
    """
    x = lax.optimization_barrier(x)
    starts = first + stride * np.arange(weights.shape[-1])
    terms = [weights[..., k : k + 1] * x[..., i : i + length] for k, i in enumerate(starts)]
    return lax.optimization_barrier(sum(terms[1:], terms[0]))


def _lattice_steps(x: Array, resolution: Resolution) -> Array:
    steps = jnp.round(jnp.log(x) * (-resolution.per_octave / math.log(2)))
    return jnp.minimum(steps, 1e6).astype(jnp.int32)


def _shifted(x: Array, start: Array, most: int) -> Array:
    """`x[..., start + i]` for each index i, and 0 before the first, for -most <= start <= 0."""
    return lax.dynamic_slice_in_dim(pad_time(x, most, 0), most + start, x.shape[-1], axis=-1)


def _placed(x: Array, start: Array, count: int) -> Array:
    """`x` from index `start` on, among `count` zeros."""
    spare = count - x.shape[-1]
    return lax.dynamic_slice_in_dim(pad_time(x, spare, spare), spare - start, count, axis=-1)


def _powers(x: Array, count: int) -> Array:
    """x^0, x^1, ..., by repeated squaring, which is one cheap kernel."""
    factors = []
    for bit in range((count - 1).bit_length()):
        factors.append(jnp.where(np.arange(count) >> bit & 1, x, 1))
        x = x * x
    return functools.reduce(jnp.multiply, factors)
