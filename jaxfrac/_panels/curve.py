"""y, and any fractional integral of F, at any time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import panel_weights
from .._support.arrays import einsum, epsilon, gamma, power
from .mesh import Panel, Panels
from .points import Family, Points


class Curve(NamedTuple):
    """On each panel,  y = start + x^exponent * polynomial(x).

    The exponent is 1, except on a singular panel below order 1. There it is the order, which
    leaves an error of the width to the power 2 alpha where a polynomial would leave alpha.

    Attributes:
        values: at the nodes, with axes (panel, component, node).
        starts: at the left edges, with axes (panel, component).
    """

    mesh: Panels
    points: Points
    alpha: Array
    values: Array
    starts: Array

    @classmethod
    @functools.partial(jax.jit, static_argnums=0)
    def of(
        cls,
        mesh: Panels,
        points: Points,
        alpha: Array,
        y0: Array,
        values: Array,
        jumps: Array | None = None,
    ) -> "Curve":
        """`jumps` are those of y at the left edges."""

        def after(ends: Array) -> Array:
            return jnp.concatenate([y0[None], ends[:-1]])

        def starts(family: Family) -> Array:
            if not family.gauss:
                return after(values[..., -1])
            to_end, nodes = (x.astype(values.dtype) for x in (family.to_edges[1], family.nodes))
            factored = to_end * nodes ** -alpha[:, None]
            # As a matrix product, this would take a transposed copy of all values.
            plain, weighted = ((values * weights).sum(axis=-1) for weights in (to_end, factored))
            # The left edge of a singular panel is the plain end of the one before.
            singular = weighted + after(plain) * (1 - factored.sum(axis=-1))
            return after(jnp.where(mesh.all.is_singular[:, None] & (alpha < 1), singular, plain))

        left = points.pick(starts)
        return cls(mesh, points, alpha, values, left if jumps is None else left + jumps)

    @classmethod
    def on_one_panel(
        cls, panel: Panel, points: Points, alpha: Array, start: Array, values: Array
    ) -> "Curve":
        mesh = Panels(Panel(*(x[None] for x in panel)), jnp.int32(1))
        return cls(mesh, points, alpha, values[None], start[None])

    @property
    def size(self) -> Array:
        """max |y| in each component."""
        return jnp.maximum(self.mesh.masked(abs(self.values)).max((0, 2)), abs(self.starts[0]))

    @property
    @jax.jit
    def end(self) -> Array:
        _, start, slopes = self._on_panel(jnp.maximum(self.mesh.count - 1, 0))
        to_end = self.points.pick(lambda family: family.to_edges[1].astype(slopes.dtype))
        return start + (slopes * to_end).sum(axis=-1)

    @jax.jit
    def within(self, index: Array, x: Array) -> Array:
        """y at the places `x` of one panel, with axes (component, place)."""
        singular, start, slopes = self._on_panel(index)
        exponent = jnp.minimum(self.alpha, 1)[:, None]
        factor = jnp.where(singular & (exponent < 1), power(x, exponent), x)
        return start[:, None] + factor * self.points.interpolate(slopes[:, None], x)

    def _on_panel(self, index: Array) -> tuple[Array, Array, Array]:
        """Whether it is singular, its start, and the polynomial at its nodes."""
        singular = self.mesh.at(index).is_singular
        start = self.starts[index]
        nodes = self.points.nodes(start.dtype)
        return singular, start, quotients(nodes, singular, self.alpha, start, self.values[index])

    @functools.partial(jax.jit, static_argnums=1)
    def at_radau_points(self, degree: int | None = None) -> Array:
        """The values that give the same curve at those points, where the last is the right edge."""
        radau = Points(degree or self.points.degree, False)
        is_of_same_degree = radau.degree == self.points.degree
        if self.points.gauss is False and is_of_same_degree:
            return self.values
        singular = self.mesh.all.is_singular[:, None, None]

        def divided(points: Points, start: Array, values: Array) -> Array:
            return quotients(points.nodes(values.dtype), singular, self.alpha, start, values)

        slopes = self.points.to_radau(divided(self.points, self.starts, self.values), degree)
        unit = divided(radau, jnp.zeros_like(self.starts), jnp.ones_like(slopes))
        converted = self.starts[..., None] + slopes / unit
        if not is_of_same_degree:
            return converted
        return self.points.pick(lambda family: converted if family.gauss else self.values)

    def at(self, anchor: Array, offset: Array | float = 0.0) -> Array:
        """y at the one time `anchor + offset`."""
        index, x = self.mesh.locate(anchor, offset)
        # Rounding can put a time past a panel that is narrower than it.
        return self.within(index, jnp.where(x > 2, 1, x)[None])[:, 0]


def quotients(nodes: Array, singular: Array, alpha: Array, start: Array, values: Array) -> Array:
    """The values at the nodes of the polynomial in `Curve`."""
    factor = jnp.where(singular & (alpha[:, None] < 1), nodes ** -alpha[:, None], 1 / nodes)
    return (values - start[..., None]) * factor


def integral(mesh: Panels, points: Points, rates: Array, order: Array, t: Array) -> Array:
    """I^order F at the time `t`, for an order in each component or one for all."""
    index, x = mesh.locate(*lax.stop_gradient((t, jnp.zeros_like(t))))
    # Just past an edge, the derivative in t would divide F's tiny jump there by a tinier distance.
    index -= (x < epsilon(t) ** 0.5) & ~mesh.at(index).is_at_anchor
    counted = jnp.arange(mesh.capacity) <= index
    unused = Panel(t - 2, jnp.zeros_like(t), jnp.ones_like(t))
    panel = Panel(*(jnp.where(counted, *pair) for pair in zip(mesh.all, unused, strict=True)))
    from_start = (t - panel.anchor) - panel.offset
    from_end = jnp.where(jnp.arange(mesh.capacity) < index, jnp.roll(from_start, -1), 0)

    # Seen from far enough a panel is a point. Treating it as nearer keeps the powers finite.
    half = panel.width / 2
    unit = jnp.maximum(half, from_start * epsilon(t))
    order = order[:, None]
    scale = jnp.where(counted, half * unit ** (order - 1) / gamma(order), 0)

    def weights(family: Family) -> Array:
        return panel_weights(2 * family.nodes - 1, from_start / unit, from_end / unit, order)

    rates = jnp.where(counted[:, None, None], rates, 0)
    return einsum("jap,paj->a", points.pick(weights) * scale, rates)


def time_rounding(anchor: Array, offset: Array, rise: Array) -> Array:
    """About what rounding the time `anchor + offset` does to y, which has changed by `rise` since
    the anchor. It matters just after a jump at a low order, where y is nearly a step itself."""
    return abs(rise) * (2 * epsilon(rise) * abs(anchor) / jnp.where(offset > 0, offset, jnp.inf))
