"""The history of exponentials on a mesh that is known in advance, as fractions of the span.

Its tables are then constants, so a panel takes two matrix products that a whole batch shares,
whatever the orders of its members.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import PanelMesh
from .._panels import SLOWEST_RATE, Family, Kernel, Resolution, factorials
from .._panels.exponentials import exponential_moments, power_moments
from .._support.arrays import einsum


class _Tables(NamedTuple):
    """One entry for each distinct width. A state holds the polynomial, then the exponentials."""

    at_nodes: np.ndarray  # from the weighted state to the integral at each node
    added: np.ndarray  # from the polynomial and F to the next state
    decay: np.ndarray
    of_panel: np.ndarray  # each panel's entry
    rates: np.ndarray


class FixedHistory(eqx.Module):
    kernel: Kernel
    scale: Array
    mesh: PanelMesh = eqx.field(static=True)

    @classmethod
    def of(cls, mesh: PanelMesh, order: Array, length: Array) -> "FixedHistory":
        return cls(Kernel.of(order, _tables(mesh, order.dtype).rates), length**order, mesh)

    def empty(self, components: int) -> Array:
        size = _tables(self.mesh, self.scale.dtype).decay.shape[-1]
        return jnp.zeros((components, size), self.scale.dtype)

    def integrals(self, state: Array, panel: Array) -> Array:
        """The past's share of the integrals, with axes (channel, component, node)."""
        polynomial, exponentials = jnp.split(state, [self.kernel.polynomial.shape[-1]], axis=-1)
        parts = self.kernel.taylor_coefficients(polynomial), self.kernel.exponentials * exponentials
        at_nodes = self._entry("at_nodes", panel)
        return einsum("cak,kj->caj", jnp.concatenate(parts, axis=-1), at_nodes) * self.scale

    def after(self, state: Array, panel: Array, rates: Array) -> Array:
        given = jnp.hstack([state[:, : self.kernel.polynomial.shape[-1]], rates])
        added = einsum("aj,jk->ak", given, self._entry("added", panel))
        return state * self._entry("decay", panel) + added

    def _entry(self, table: str, panel: Array) -> Array:
        tables = _tables(self.mesh, self.scale.dtype)
        return jnp.asarray(getattr(tables, table))[jnp.asarray(tables.of_panel)[panel]]


@functools.lru_cache(maxsize=32)
def _tables(mesh: PanelMesh, dtype: np.dtype) -> _Tables:
    resolution = Resolution.of(dtype)
    family = Family(mesh.degree, gauss=False)
    widths = np.diff(mesh.edges)
    is_new = np.append(True, abs(widths[1:] / widths[:-1] - 1) > 1e-10)
    # The mean of a run of equal panels is free of the rounding of their edges.
    edges = np.array(mesh.edges)[np.append(is_new, True)]
    of_panel = np.cumsum(is_new) - 1
    widths = np.diff(edges) / np.bincount(of_panel)

    fastest = resolution.decay / (widths.min() * family.nodes[0])
    count = math.ceil(resolution.per_octave * math.log2(fastest / SLOWEST_RATE)) + 1
    rates = SLOWEST_RATE * resolution.lattice(np.arange(count))
    m = np.arange(resolution.powers)
    powers = power_moments(len(m), mesh.degree)

    def entry(width: float) -> tuple[np.ndarray, ...]:
        lags = width * family.nodes
        taylor = lags ** m[:, None] / factorials(len(m))[:, None]
        at_nodes = np.vstack([taylor, np.exp(-rates[:, None] * lags)])
        steps = m - m[:, None]
        shift = np.where(steps >= 0, taylor[abs(steps), -1], 0)
        moments = np.vstack(
            [powers * width ** m[:, None], exponential_moments(rates * width, mesh.degree)]
        )
        added = np.vstack(
            [np.pad(shift, [(0, 0), (0, count)]), width * (moments @ family.to_legendre).T]
        )
        return at_nodes, added, np.append(0 * m, np.exp(-rates * width))

    at_nodes, added, decay = (
        np.array(x).astype(dtype) for x in zip(*map(entry, widths), strict=True)
    )
    return _Tables(at_nodes, added, decay, of_panel.astype(np.int32), rates)
