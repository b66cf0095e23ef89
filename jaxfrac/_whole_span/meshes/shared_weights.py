"""Fractional integrals at all nodes at once, with a different order for each member of a batch.

Measure time in a panel's width, and let x be a place in it and u a lag before its left edge. The
kernel (x + u)^(a - 1) is analytic in log(u + the first node), so a few dozen Chebyshev points u_j
interpolate it to rounding for every order. The whole past then acts as point sources there:

    integral of (x + u)^(a - 1) F du  =  sum over j of (x + u_j)^(a - 1) * integral of l_j(u) F du

The sources do not depend on the order, so they are one matrix product that a batch shares. What
does depend on it is one small matrix, the same for every panel.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre

from ..._support.arrays import einsum
from .base import Weights
from .levels import Level


class SharedWeights(Weights):
    """The first axis of each array is that of the orders.

    Attributes:
        scale: (t - the panel's left edge)^order / Gamma(order + 1), at each node.
        past, own: from a panel's sources, and from its own F, to its nodes, in units of that.
    """

    past: Array
    own: Array
    scale: Array
    level: Level = eqx.field(static=True)

    @classmethod
    @functools.partial(jax.jit, static_argnums=(0, 1))
    def of(cls, level: Level, order: Array) -> "SharedWeights":
        nodes = level.family.nodes
        lags = _sources(level, order.dtype)[0]
        log_ratios = np.log1p(lags[:, None] / nodes).astype(order.dtype)
        log_elapsed = np.log(np.outer(level.widths, nodes)).astype(order.dtype)
        own = level.family.mean_weights(order[:, None])
        order = order[:, None, None]
        past = jnp.exp((order - 1) * log_ratios) * (order / nodes.astype(order.dtype))
        scale = jnp.exp(order * log_elapsed - lax.lgamma(order + 1))
        # Without the barrier, XLA computes it again for each shape in which it is used.
        return cls(lax.optimization_barrier(past), own, scale, level)

    @jax.jit
    def integrate(self, density: Array) -> Array:
        table = _sources(self.level, density.dtype)[1]
        sources = einsum("an,nk->ak", density.reshape(len(density), -1), table)
        sources = sources.reshape(*density.shape[:2], -1)
        return (_product(sources, self.past) + _product(density, self.own)) * self.scale


def _product(values: Array, matrices: Array) -> Array:
    if len(matrices) == 1:
        return einsum("apj,ji->api", values, matrices[0])
    return einsum("apj,aji->api", values, matrices)


@functools.lru_cache(maxsize=16)
def _sources(level: Level, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The lags u_j, and the matrix from F at all nodes to the sources of all panels."""
    edges = np.array(level.edges)
    widths = level.widths
    nearest = level.family.nodes[0]
    half_range = math.log1p((edges[:-1] / widths).max() / nearest) / 2
    # The kernel's singularities lie pi off the real axis.
    points = chebyshev.chebpts1(math.ceil(level.nats / math.asinh(math.pi / half_range)))
    to_lagrange = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))

    # A composite Gauss rule on a panel, graded toward the right edge, where the lags are shortest.
    x, weights = legendre.leggauss(level.degree + 8)
    ends = np.append(0.4 ** np.arange(9), 0)
    behind = (ends[1:, None] - np.diff(ends)[:, None] * (x + 1) / 2).ravel()
    rule = np.outer(-np.diff(ends) / 2, weights).reshape(-1, 1) * level.family.interpolation(
        1 - behind
    )

    table = np.zeros((level.count, level.degree, level.count, len(points)))
    for k in range(1, level.count):
        lags = ((edges[k] - edges[1 : k + 1])[:, None] + widths[:k, None] * behind) / widths[k]
        basis = chebyshev.chebvander(np.log1p(lags / nearest) / half_range - 1, len(points) - 1)
        table[:k, :, k] = rule.T @ basis @ to_lagrange * (widths[:k, None, None] / widths[k])
    table[abs(table) < np.finfo(dtype).tiny ** 0.6] = 0  # denormals are slow
    lags = nearest * np.expm1(half_range * (points + 1))
    return lags, table.reshape(level.count * level.degree, -1).astype(dtype)
