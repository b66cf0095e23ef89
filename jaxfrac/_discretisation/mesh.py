"""Where a method's output lies in the span, and how to interpolate between those points."""

import abc
import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.arrays import einsum, power
from .legendre import to_legendre


class FixedMesh(abc.ABC):
    """Output points as fractions of the span. They depend on no traced number."""

    @abc.abstractmethod
    def fractions(self, dtype: np.dtype) -> Array:
        """All points, from 0 to 1."""

    @abc.abstractmethod
    def window(self, fraction: Array) -> tuple[Array, Array]:
        """The indices of the points to interpolate from, and whether this is near the start."""

    def interpolate(self, fraction: Array, values: Array, slope: Array, alpha: Array) -> Array:
        """Interpolate `values[point, component]`, whose slope at 0 is `slope`, at one fraction.

        Near the start the solution has a term c t^alpha that polynomials fit badly. The first
        step gives c, and the interpolation error of that term is added back.
        """
        indices, near_start = self.window(fraction)
        points = self.fractions(values.dtype)
        nodes = points[indices]
        others = ~np.eye(len(indices), dtype=bool)
        gaps = jnp.where(others, nodes[:, None] - nodes, 1)
        lagrange = jnp.where(others, (fraction - nodes) / gaps, 1).prod(axis=1)

        def fit(samples: Array) -> Array:
            return einsum("j,ja->a", lagrange, samples)

        def singular(x: Array) -> Array:
            return power(jnp.where(near_start, x, 0) / points[1], alpha)

        strength = values[1] - values[0] - slope * points[1]
        return fit(values[indices]) + strength * (
            singular(fraction) - fit(singular(nodes[:, None]))
        )


@dataclasses.dataclass(frozen=True)
class UniformMesh(FixedMesh):
    """Equal steps, interpolated by local quintics: far more accurate than the steps themselves."""

    steps: int

    def fractions(self, dtype: np.dtype) -> Array:
        index = jnp.arange(self.steps + 1)
        return jnp.where(index == self.steps, 1, index.astype(dtype) / self.steps)

    def window(self, fraction: Array) -> tuple[Array, Array]:
        width = min(6, self.steps + 1)
        cell = jnp.floor(fraction * self.steps).astype(jnp.int32)
        first = jnp.clip(cell - 2, 0, self.steps + 1 - width)
        return first + jnp.arange(width), cell < 64


@dataclasses.dataclass(frozen=True)
class PanelMesh(FixedMesh):
    """Panels that each hold `degree` Gauss-Radau points, the last of them at the right edge."""

    edges: tuple[float, ...]
    degree: int

    @property
    def nodes(self) -> np.ndarray:
        """With axes (panel, point)."""
        from_right = (radau_points(self.degree) - 1) / 2
        return np.array(self.edges[1:])[:, None] + np.diff(self.edges)[:, None] * from_right

    def fractions(self, dtype: np.dtype) -> Array:
        return jnp.asarray(np.append(0, self.nodes), dtype)

    def window(self, fraction: Array) -> tuple[Array, Array]:
        panel = (fraction > jnp.asarray(self.edges[1:-1], fraction.dtype)).sum()
        return panel * self.degree + jnp.arange(self.degree + 1), panel == 0


def radau_points(count: int) -> np.ndarray:
    """The roots of P_count - P_(count - 1), which lie in (-1, 1] and end at 1."""
    roots = np.polynomial.Legendre([0] * (count - 1) + [-1, 1]).roots().real
    return np.append(np.sort(roots)[:-1], 1)


def growth_reach(nodes: np.ndarray) -> np.ndarray:
    """For each node of a panel of width 1, the time in which df/dy there may raise y by a factor e.

    A panel follows growth by about exp(degree) at most. The first nodes act for a shorter time,
    which matters where df/dy is infinite at t0.
    """
    return np.minimum(nodes, 1 / len(nodes))


def is_resolved(y: Array) -> Array:
    """Whether the highest Legendre coefficients of `y[panel, component, node]` are small beside it.

    If not, it oscillates too fast for the panels, and errors can grow without bound.
    """
    if y.shape[-1] < 6:
        return jnp.bool(True)
    highest = jnp.asarray(to_legendre(radau_points(y.shape[-1]))[-2:], y.dtype)
    return abs(einsum("kj,paj->pak", highest, y)).sum(axis=-1).max() <= abs(y).max() / 10
