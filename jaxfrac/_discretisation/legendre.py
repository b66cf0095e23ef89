"""Fractional integrals of Legendre polynomials, accurate to rounding at any distance.

On a panel mapped to [-1, 1], with the target at z > -1, the moments

    m_k = integral from -1 to min(z, 1) of (z - s)^(order - 1) P_k(s) ds

satisfy, after one integration by parts,

    (k + 1 + order) m_(k+1) = (2k + 1) z m_k - (k - order) m_(k-1).

Inside the panel and just beyond it this runs forward stably. Further away the moments are its
decaying solution, and their ratios come from running it backward as a continued fraction.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support import loops
from .._support.arrays import einsum, gamma, power
from .._support.derivatives import forward_mode

# The forward recurrence is used until it would amplify rounding by exp(_FORWARD_GROWTH).
_FORWARD_GROWTH = 4.0


def to_legendre(points: np.ndarray) -> np.ndarray:
    """The matrix from values at `points` to the Legendre coefficients of their interpolant."""
    return np.linalg.inv(np.polynomial.legendre.legvander(points, len(points) - 1))


def panel_weights(points: np.ndarray, past_start: Any, past_end: Any, order: Array) -> Array:
    """The w with  sum_j w[j] F_j = Gamma(order) I^order F,  for F interpolated at `points`.

    `past_start` and `past_end` are the distances from the panel's edges to the target, in half
    panel widths. They broadcast with `order`, and the points are a new first axis.
    """

    def moments(start: Array, end: Array, order: Array) -> Array:
        return _moments(start, end, len(points), order)

    start, end = (jnp.asarray(x, order.dtype) for x in (past_start, past_end))
    to_series = jnp.asarray(to_legendre(points), order.dtype)
    return einsum("kj,k...->j...", to_series, forward_mode(moments)(start, end, order))


def _moments(past_start: Array, past_end: Array, count: int, order: Array) -> Array:
    near = math.cosh(_FORWARD_GROWTH / count)
    # Each level of the continued fraction gains 2 _FORWARD_GROWTH / count nats or more.
    depth = math.ceil(count * -math.log(jnp.finfo(order.dtype).eps) / (2 * _FORWARD_GROWTH))
    z = past_start - 1
    zeroth = _power_difference(past_start, past_end, order)
    first = jnp.clip(z, -1, near) * zeroth - _power_difference(past_start, past_end, order + 1)
    return Recurrence(count, near, depth).moments(z, order, zeroth, first)


class Recurrence(NamedTuple):
    """For `count` moments: forward while z is below `near`, and beyond that by a continued
    fraction that starts `depth` levels past the last."""

    count: int  # type: ignore[assignment]
    near: float
    depth: int

    def moments(self, z: Array, order: Array, zeroth: Array, first: Array) -> Array:
        """On a new first axis. `first` is only read where z is near."""
        is_near = z < self.near
        z_near = jnp.where(is_near, jnp.maximum(z, -1), 0)
        z_far = jnp.where(is_near, 2, z)

        def down(ratio: Array, k: Array) -> tuple[Array, Array]:
            ratio = (k - order) / ((2 * k + 1) * z_far - (k + 1 + order) * ratio)
            return ratio, ratio

        def up(pair: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Any, Array]:
            before, current = pair
            k, ratio = step
            recurred = ((2 * k + 1) * z_near * current - (k - order) * before) / (k + 1 + order)
            following = jnp.where(is_near, jnp.where(k == 0, first, recurred), current * ratio)
            return (current, following), current

        k = jnp.arange(self.count + self.depth + 1, dtype=order.dtype)
        tail = 0 * zeroth
        if self.depth:
            levels = k[self.count + 1 :]
            tail, _ = loops.scan(lambda *x: (down(*x)[0], None), tail, levels, reverse=True)
        _, ratios = loops.scan(down, tail, k[1 : self.count + 1], reverse=True)
        return loops.scan(up, (zeroth, zeroth), (k[: self.count], ratios))[1]


def _power_difference(past_start: Array, past_end: Array, p: Array) -> Array:
    """(past_start^p - past_end^p) / p, with negative distances as 0 and without cancellation."""
    beyond = past_end > 0
    log_ratio = -jnp.log1p(2 / jnp.where(beyond, past_end, 1))
    return power(past_start, p) * jnp.where(beyond, -jnp.expm1(p * log_ratio), 1) / p


@functools.cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def lag_weights(count: int, order: Array) -> Array:
    """Of I^order over a unit interval, at the lags of `gauss_rule`, on a new last axis.

    At order 0 they give the value at a lag of 0.
    """
    k = np.arange(count).astype(order.dtype)
    order = order[..., None]
    moments = jnp.cumprod(jnp.where(k > 0, (k - order) / jnp.where(k > 0, k + order, 1), 1), -1)
    to_series = to_legendre(1 - 2 * gauss_rule(count)[0]).astype(order.dtype)
    return einsum("...k,kj->...j", moments, to_series) / gamma(order + 1)
