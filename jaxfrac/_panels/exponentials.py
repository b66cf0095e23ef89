"""The kernel of I^a as a sum of exponentials whose rates do not depend on a.

For lags up to 1, the trapezoidal rule in log r turns

    t^(a-1) / Gamma(a)  =  sin(pi a) / pi  *  integral of exp(-r t) r^(-a) dr

into a sum over the rates 2^(j/3) / 2. Those below 1/2 are infinitely many, but together they are
a polynomial in t, whose coefficients are geometric series. These continue to a > 1, where the sine
cancels their poles, and at a whole order only the exact term t^(a-1) / (a-1)! is left.

Guglielmi and Hairer (arXiv 2506.04188) use such sums to solve fractional equations with RADAU5.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from .points import Family

SLOWEST_RATE = 0.5
UNIT_OCTAVES = 4  # the unit of time is at most 2^UNIT_OCTAVES times the time since t0


class Resolution(NamedTuple):
    """How many of everything it takes to reach the rounding of one precision."""

    per_octave: int  # rates
    powers: int  # of t, in the polynomial that stands for the slow rates
    depth: int  # a panel may be 2^-depth of the unit
    decay: float  # exp(-decay) is negligible
    stretch_terms: int  # of the polynomial in a panel's width, between two table rows
    fast_terms: int  # of the series in 1 / (rate * width)

    @classmethod
    def of(cls, dtype: np.dtype) -> "Resolution":
        return cls(3, 14, 62, 36, 12, 8) if dtype == np.float64 else cls(2, 8, 33, 17, 7, 5)

    def lattice(self, index: np.ndarray) -> np.ndarray:
        """2^(index / per_octave), exactly doubling from each octave to the next."""
        octave, part = np.divmod(index, self.per_octave)
        return np.ldexp(2 ** (part / self.per_octave), octave)

    def window(self, degree: int) -> int:
        """The number of rates that neither die before a panel's first node nor hardly decay."""
        fastest = self.decay * (degree + 1) ** 2 / 1.4
        return math.ceil(self.per_octave * math.log2(fastest / SLOWEST_RATE)) + 1

    def rates(self, degree: int) -> np.ndarray:
        count = self.per_octave * self.depth + self.window(degree)
        return SLOWEST_RATE * self.lattice(np.arange(count))

    @property
    def half_step(self) -> float:
        """How far, as a part of itself, a width can be from the nearest on the lattice."""
        return 2 ** (0.5 / self.per_octave) - 1


@jax.jit
def kernel_weights(order: Array, rates: np.ndarray) -> tuple[Array, Array]:
    """The kernel's coefficients of t^m / m!, and its weights of exp(-r t), along the last axis."""
    resolution = Resolution.of(order.dtype)
    spacing = math.log(2) / resolution.per_octave
    whole = jnp.round(order)
    sine = jnp.sin(math.pi * (order - whole)) * (1 - 2 * (whole % 2)) / math.pi

    m = np.arange(resolution.powers).astype(order.dtype)
    p = m + 1 - order
    near_pole = abs(p) < 0.25
    away = (1 - 2 * (m % 2)) * sine * spacing / jnp.expm1(spacing * jnp.where(near_pole, 1, p))
    near = _sinh_ratio(-((math.pi * p) ** 2)) / _sinh_ratio((spacing * p / 2) ** 2)
    polynomial = jnp.where(near_pole, near * jnp.exp(-spacing * p / 2), away) * SLOWEST_RATE**p
    return polynomial, sine * spacing * rates.astype(order.dtype) ** (1 - order)


def _sinh_ratio(square: Array) -> Array:
    """sinh(x) / x from x^2, for |x| below 1, with derivatives that are accurate at 0."""
    total = jnp.ones_like(square)
    for k in range(8, 0, -1):
        total = 1 + total * square * (1 / (2 * k * (2 * k + 1)))
    return total


def factorials(count: int) -> np.ndarray:
    return np.array([math.factorial(m) for m in range(count)], float)


def slow_decay(dtype: np.dtype) -> np.ndarray:
    """(-z)^m / m! for each z below the window, with axes (z, m)."""
    resolution = Resolution.of(dtype)
    z = SLOWEST_RATE * resolution.lattice(np.arange(-resolution.per_octave * resolution.depth, 0))
    terms = (-z[:, None]) ** np.arange(resolution.powers) / factorials(resolution.powers)
    return np.where(abs(terms) > np.finfo(dtype).eps ** 2, terms, 0).astype(dtype)


def _composite_gauss(degree: int) -> tuple[np.ndarray, np.ndarray]:
    x, weights = legendre.leggauss(degree // 2 + 12)
    return ((np.arange(8)[:, None] + (x + 1) / 2) / 8).ravel(), np.tile(weights / 16, 8)


def exponential_moments(z: np.ndarray, degree: int) -> np.ndarray:
    """The integrals of exp(-z (1 - x)) times the Legendre polynomials on [0, 1], on a last axis."""
    lags, weights = _composite_gauss(degree)
    reach = np.minimum(1, 40 / z)[..., None]  # where the exponential ends
    decays = reach * weights * np.exp(-z[..., None] * reach * lags)
    return np.einsum(
        "...x,...xk->...k", decays, legendre.legvander(1 - 2 * reach * lags, degree - 1)
    )


def power_moments(count: int, degree: int) -> np.ndarray:
    """The same for (1 - x)^m / m!, with m on the first axis."""
    lags, weights = _composite_gauss(degree)
    repeated = lags ** np.arange(count)[:, None] * weights / factorials(count)[:, None]
    return repeated @ legendre.legvander(1 - 2 * lags, degree - 1)


@functools.cache
def decay_table(family: Family, dtype: np.dtype) -> np.ndarray:
    """exp(-z x), with a row for each term of the stretch and each node, and a column for each z."""
    table = _in_the_stretch(
        lambda z: np.exp(-z[:, None] * family.nodes[:, None]), family.degree, dtype
    )
    return table.reshape(-1, table.shape[-1]).astype(dtype)


@functools.cache
def moment_table(degree: int, dtype: np.dtype) -> np.ndarray:
    """From the Legendre coefficients of F, which are the columns, to three groups of rows.

    Those are the integrals of F (1 - x)^m / m!, then (-1)^m F^(m)(1), and then the integrals of
    F exp(-z (1 - x)), for each term of the stretch and each z.
    """
    resolution = Resolution.of(dtype)
    derivatives = [
        [(-1) ** j * math.perm(k + j, j) * math.comb(k, j) for k in range(degree)]
        for j in range(resolution.fast_terms)
    ]
    window = _in_the_stretch(lambda z: exponential_moments(z, degree), degree, dtype)
    groups = power_moments(resolution.powers, degree), derivatives, window.reshape(-1, degree)
    return np.vstack(groups).astype(dtype)


def _in_the_stretch(
    of: Callable[[np.ndarray], np.ndarray], degree: int, dtype: np.dtype
) -> np.ndarray:
    """`of(z)` for z = rate * width in the window, as a polynomial along the first axis.

    A width on the lattice of the rates only shifts z along that lattice. Any other stretches it a
    little, and the polynomial is in that stretch. So one table serves a whole batch.
    """
    resolution = Resolution.of(dtype)
    terms = resolution.stretch_terms
    stretches = chebyshev.chebpts1(terms)
    window = SLOWEST_RATE * resolution.lattice(np.arange(resolution.window(degree)))
    samples = of((1 + resolution.half_step * stretches)[:, None] * window)
    # By way of Chebyshev coefficients, whose rounding errors do not grow.
    series = chebyshev.chebfit(stretches, samples.reshape(terms, -1), terms - 1)
    monomials = [np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, terms)) for k in range(terms)]
    return (np.array([row[:terms] for row in monomials]).T @ series).reshape(samples.shape)
