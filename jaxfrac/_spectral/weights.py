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
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre

from .._support.arrays import einsum
from .mesh import Level


class Weights(eqx.Module):
    """Of I^order, for orders with the axes (channel, component or 1, 1).

    Attributes:
        scale: (t - the panel's left edge)^order / Gamma(order + 1), at each node.
        past, own: from a panel's sources, and from its own F, to its nodes, in units of that.
    """

    past: Array
    own: Array
    scale: Array
    level: Level = eqx.field(static=True)

    @classmethod
    def of(cls, level: Level, order: Array, length: Array) -> "Weights":
        nodes, order = level.family.nodes, order[..., None]
        ratios = np.log1p(_sources(level, order.dtype)[0][:, None] / nodes).astype(order.dtype)
        past = jnp.exp((order - 1) * ratios) * (order / nodes.astype(order.dtype))
        elapsed = np.log(np.outer(level.widths, nodes)).astype(order.dtype) + jnp.log(length)
        scale = jnp.exp(order * elapsed - lax.lgamma(order + 1))
        return cls(past, level.family.mean_weights(order[..., 0]), scale, level)

    def integrals(self, rates: Array) -> Array:
        """From axes (component, panel, node) to (channel, component, panel, node)."""
        table = _sources(self.level, rates.dtype)[1]
        sources = einsum("an,nk->ak", rates.reshape(len(rates), -1), table)
        sources = sources.reshape(*rates.shape[:2], -1)
        return (_product(sources, self.past) + _product(rates, self.own)) * self.scale


def _product(values: Array, matrices: Array) -> Array:
    if matrices.shape[1] == 1:
        return einsum("apj,cji->apci", values, matrices[:, 0]).transpose(2, 0, 1, 3)
    return einsum("apj,caji->apci", values, matrices).transpose(2, 0, 1, 3)


@functools.lru_cache(maxsize=16)
def _sources(level: Level, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The lags u_j, and the matrix from F at all nodes to the sources of all panels."""
    edges, widths, nearest = np.array(level.edges), level.widths, level.family.nodes[0]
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
