"""The two ways in which a problem fixes its initial values."""

import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary
from .._panels import Closure, Curve, Initial, PanelScheme, Unknowns, integral


class Given(Closure):
    """All initial values are given, so nothing is free."""

    initial: Initial

    def initial_values(self, free: Array) -> Initial:
        return self.initial

    def residual(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Array:
        return solved.free

    def free_scale(self, size: Array, length: Array) -> Array:
        return size[:0]


class Bounded(Closure):
    """Boundary or terminal conditions."""

    boundary: Boundary

    def initial_values(self, free: Array) -> Initial:
        return self.boundary.initial_values(free)

    def ends(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> tuple[Array, ...]:
        (y0, dy0), equation = self.initial_values(solved.free), scheme.equation
        end_slope = jnp.zeros_like(dy0)
        if self.boundary.needs_end_slope:
            rates, order = solved.rates, equation.alpha - 1
            end_slope = dy0 + integral(curve.mesh, scheme.points, rates, order, equation.t1)
        return y0, dy0, curve.end, end_slope

    def residual(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Array:
        return self.boundary.residual(*self.ends(scheme, curve, solved))

    def free_scale(self, size: Array, length: Array) -> Array:
        return self.boundary.free_scale(size, length)
