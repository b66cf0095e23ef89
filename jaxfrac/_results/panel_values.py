"""A solution on panels that it chose for itself."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._panels import Curve, Panel, Panels, Points


class PanelValues(eqx.Module):
    """y and F at the Gauss-Radau points. Pickles hold these fields, so they stay as they are.

    Attributes:
        anchors, offsets, widths: of the panels, of which the first `count` are in use. Past
            them, each array repeats its last entry.
        values, rates: with axes (panel, component, node).
        reached: the time at which a failed march ended, or else infinity.
    """

    anchors: Array
    offsets: Array
    widths: Array
    count: Array
    values: Array
    rates: Array
    t0: Array
    t1: Array
    reached: Array

    @classmethod
    def of(cls, mesh: Panels, values: Array, rates: Array, t0: Array, t1: Array) -> "PanelValues":
        return cls(*mesh.all, mesh.count, values, rates, t0, t1, jnp.full_like(t1, jnp.inf))

    @property
    def mesh(self) -> Panels:
        return Panels(Panel(self.anchors, self.offsets, self.widths), self.count)

    def curve(self, alpha: Array, y0: Array) -> Curve:
        return Curve.of(
            self.mesh, Points(self.values.shape[-1], gauss=False), alpha, y0, self.values
        )
