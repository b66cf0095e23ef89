"""The collocation points of a panel, mapped to [0, 1].

Marching uses Gauss-Radau points, which damp stiff components. Newton's method over the whole span
uses Gauss-Legendre points: Radau's would also damp the growing modes that a boundary problem needs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import radau_points, to_legendre
from .._support.arrays import einsum, gamma, select


@dataclasses.dataclass(frozen=True)
class Family:
    """`degree` points of one kind."""

    degree: int
    gauss: bool

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        if self.gauss:
            return (np.polynomial.legendre.leggauss(self.degree)[0] + 1) / 2
        return (radau_points(self.degree) + 1) / 2

    @functools.cached_property
    def to_legendre(self) -> np.ndarray:
        """From values to coefficients, with axes (coefficient, node)."""
        return to_legendre(2 * self.nodes - 1)

    @functools.cached_property
    def to_newton(self) -> np.ndarray:
        """From values to divided differences on `_leja_points`, with axes (difference, node)."""
        centres = np.array(_leja_points(self.degree), np.longdouble)
        table = self.interpolation((centres + 2) / 4)
        for k in range(1, self.degree):
            table[k:] = (table[k:] - table[k - 1]) / (centres[k:, None] - centres[k - 1])
        return table.astype(float)

    @functools.cached_property
    def to_edges(self) -> np.ndarray:
        """From values to those of their interpolant at 0 and 1, with axes (edge, node)."""
        return self.interpolation(np.array([0.0, 1.0]))

    @functools.partial(jax.jit, static_argnums=0)
    def own_weights(self, order: Array) -> Array:
        """Of I^order within a panel of width 1. Two axes replace the last of `order`."""
        powers = self.nodes.astype(order.dtype) ** order / gamma(order + 1)
        return self.mean_weights(order).mT * powers[..., None]

    def mean_weights(self, order: Array) -> Array:
        """The same over the integral of 1, and transposed: the axes are (node, target)."""
        # The Legendre polynomial k has the moment  (1 - a) ... (k - a) / ((1 + a) ... (k + a)).
        k = np.arange(self.degree, dtype=order.dtype)
        moments = jnp.ones_like(order)
        ratios = (k + 1 - order) / (k + 1 + order)
        for j in range(self.degree - 1):
            moments *= jnp.where(k > j, ratios[..., j : j + 1], 1)
        return einsum("...k,kji->...ji", moments, self._up_to_nodes.astype(order.dtype))

    @functools.cached_property
    def _up_to_nodes(self) -> np.ndarray:
        """From values to the Legendre coefficients of their interpolant between 0 and each node."""
        stretched = np.stack([self.interpolation(end * self.nodes) for end in self.nodes])
        return np.einsum("kx,ixj->kji", self.to_legendre, stretched)

    def interpolation(self, x: np.ndarray) -> np.ndarray:
        """From values to those of their interpolant at `x`, with axes (place, node)."""
        others = ~np.eye(self.degree, dtype=bool)
        gaps = np.where(others, self.nodes[:, None] - self.nodes, 1)
        return np.where(others, (x[:, None, None] - self.nodes) / gaps, 1).prod(axis=-1)


class Points(eqx.Module):
    """The family in use. The members of a batch may differ in it, and then `is_gauss` says."""

    degree: int = eqx.field(static=True)
    gauss: bool | None = eqx.field(static=True)
    is_gauss: Any = None

    def pick(self, of: Callable[[Family], Any]) -> Any:
        """`of(family)`. Choosing between results lets a batch share each family's tables."""
        if self.gauss is not None:
            return of(_family(self.degree, self.gauss))
        return select(self.is_gauss, *(of(_family(self.degree, kind)) for kind in (True, False)))

    def nodes(self, dtype: np.dtype) -> Array:
        return self.pick(lambda family: jnp.asarray(family.nodes, dtype))

    def apply(self, matrix_of: Callable[[Family], np.ndarray], values: Array) -> Array:
        """A matrix with axes (anything, node), applied to the last axis of `values`."""
        return self.pick(lambda family: _product(values, matrix_of(family)))

    def to_radau(self, values: Array, degree: int | None = None) -> Array:
        """The polynomial through the last axis of `values`, at `degree` Gauss-Radau points."""
        radau = _family(degree or self.degree, False)
        return self.pick(
            lambda own: values if own == radau else _product(values, own.interpolation(radau.nodes))
        )

    @jax.jit
    def interpolate(self, values: Array, x: Array) -> Array:
        """The polynomial through the last axis of `values` at `x`, which broadcasts with the rest.

        It is nested multiplication in Newton's form. That uses each partial result once, so XLA
        makes one kernel of it, where Clenshaw's recurrence takes one for each step.
        """
        coefficients = self.apply(lambda family: family.to_newton, values)
        s = 4 * x - 2
        total = coefficients[..., -1] + 0 * s
        for k, centre in reversed(list(enumerate(_leja_points(self.degree)[:-1]))):
            total = coefficients[..., k] + (s - centre) * total
        return total


class SharedPoints(Points):
    """The family is traced, but a batch shares it. So the matrix is chosen before the product."""

    def apply(self, matrix_of: Callable[[Family], np.ndarray], values: Array) -> Array:
        matrix = self.pick(lambda family: matrix_of(family).astype(values.dtype))
        return _product(values, matrix)


@functools.cache
def _leja_points(count: int) -> tuple[float, ...]:
    """Chebyshev's on [-2, 2], in the order that keeps Newton's form stable (Reichel 1990)."""
    # With few bits, they stay exact when XLA folds other constants into them.
    points = np.round(2**17 * np.polynomial.chebyshev.chebpts1(count)) / 2**16
    chosen = [points[-1]]
    while len(chosen) < count:
        chosen.append(points[abs(points[:, None] - chosen).prod(axis=1).argmax()])
    return tuple(map(float, chosen))


_family = functools.cache(Family)


def _product(values: Array, matrix: np.ndarray) -> Array:
    return einsum("...j,jk->...k", values, matrix.T.astype(values.dtype))
