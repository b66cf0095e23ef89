"""Delayed values of y, as further channels.

A delayed time before the panel is read from the *trail*, the curve of the panels so far. One
inside it is read from the panel's own interpolant, which is linear in its rates. So either way the
channel is a known part plus weights times F, and the panel's equations keep their form.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._discretisation import Block, Field
from ..._panels import Curve, Panel, Panels, PanelScheme, blur
from ..._support.arrays import einsum, power
from ..._support.derivatives import with_value


class Delays(eqx.Module):
    """`lags` gives all of them at one time, and `history` the flat y before t0.

    Without one, that is y(t0), which only the solver of the whole span can read.
    """

    lags: Callable[[Array], Array]
    history: Callable[[Array], Array] | None
    count: int = eqx.field(static=True)


class WithHistory(eqx.Module):
    """A field whose last channels are delayed. Before t0 it takes them from the history.

    Whatever looks for jumps and pulses of f then sees those of the history too.
    """

    field: Field
    delays: Delays
    t0: Array

    def __call__(self, t: Array, states: Array) -> Array:
        assert self.delays.history is not None
        lags = self.delays.lags(t)
        count = self.delays.count
        is_before = t < self.t0 + lags
        before = jax.vmap(self.delays.history)(jnp.where(is_before, t - lags, self.t0))
        delayed = jnp.where(is_before[:, None], before, states[-count:])
        return self.field(t, jnp.concatenate([states[:-count], delayed]))


def empty_trail(scheme: PanelScheme, capacity: int) -> Curve | None:
    equation = scheme.equation
    if equation.delays is None:
        return None
    values = jnp.zeros((capacity, equation.components, scheme.points.degree), scheme.dtype)
    mesh = Panels.empty(capacity, scheme.dtype)
    mesh = mesh._replace(all=mesh.all._replace(width=mesh.all.width + 1))
    return Curve(mesh, scheme.points, equation.leading_power, values, values[..., 0])


def extended(
    trail: Curve, panel: Panel, start: Array, y: Array, wanted: Array | bool = True
) -> Curve:
    slot = jnp.where(wanted, trail.mesh.count, trail.mesh.capacity)
    panels, values, starts = jax.tree.map(
        lambda x, new: x.at[slot].set(new, mode="drop"),
        (trail.mesh.all, trail.values, trail.starts),
        (panel, y, start),
    )
    mesh = Panels(panels, trail.mesh.count + wanted)
    return trail._replace(mesh=mesh, values=values, starts=starts)


def with_delays(
    scheme: PanelScheme, panel: Panel, block: Block, start: Array, trail: Curve | None
) -> Block:
    """`start` is y at the panel's left edge."""
    if trail is None:
        return block
    nodes = scheme.points.nodes(scheme.dtype)
    t0 = scheme.equation.t0
    lags = jax.vmap(scheme.equation.delays.lags, out_axes=1)(block.times)
    # A delayed time on an edge takes the value from the left, since y may jump there.
    margin = jnp.minimum(blur(block.times, t0), lax.stop_gradient(nodes * panel.width) / 2)
    place = nodes - lags / panel.width
    is_inside = (place * panel.width > margin) | (trail.mesh.count == 0)

    def from_trail(lag: Array, offset: Array, margin: Array) -> Array:
        return _read(trail, panel.anchor - lag, offset, blur(panel.anchor, t0), margin)

    offsets = panel.offset + nodes * panel.width
    earlier = jax.vmap(jax.vmap(from_trail, out_axes=1), (0, None, None))(lags, offsets, margin)
    rows = _interpolation(scheme, panel, jnp.where(is_inside, jnp.maximum(place, 0), 0))
    own = start[:, None] + (rows * (block.known[0] - start[:, None])[:, None]).sum(axis=-1)
    known = jnp.where(is_inside[:, None], own, earlier)
    known = jnp.where((lags >= -margin)[:, None], known, jnp.nan)
    weights = einsum("daik,akj->daij", rows, block.weights[0])
    return dataclasses.replace(
        block,
        known=jnp.concatenate([block.known, known]),
        weights=jnp.concatenate([block.weights, weights]),
    )


def _read(trail: Curve, base: Array, offset: Array, reach: Array, margin: Array) -> Array:
    """y at `base + offset`. A base within `reach` of an anchor is on it, so no offset is lost."""
    mesh = lax.stop_gradient(trail.mesh)
    anchor = mesh.all.anchor[mesh.locate(lax.stop_gradient(base), reach)[0]]
    base = with_value(jnp.where(abs(base - anchor) <= reach, anchor, base), base)
    index, earlier = (
        mesh.locate(*lax.stop_gradient((base, x)))[0] for x in (offset, offset - margin)
    )
    index = jnp.where(mesh.all.anchor[earlier] < mesh.all.anchor[index], earlier, index)
    panel = trail.mesh.at(index)
    x = ((base - panel.anchor) + offset - panel.offset) / panel.width
    return trail.within(index, jnp.where(x > 2, 1, jnp.where(x > 0, x, 0))[None])[:, 0]


def _interpolation(scheme: PanelScheme, panel: Panel, x: Array) -> Array:
    """`Curve.within` as a matrix on y less its start: (delay, component or 1, place, node)."""
    nodes = scheme.points.nodes(scheme.dtype)
    lowest = scheme.equation.leading_power
    exponent = jnp.where(panel.is_singular & (lowest < 1), lowest, 1)[:, None, None]
    basis = scheme.points.interpolate(jnp.eye(len(nodes), dtype=x.dtype), x[..., None])
    return basis[:, None] * power(x[:, None, :, None] / nodes, exponent)
