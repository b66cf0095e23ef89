"""The two ways in which a problem fixes its initial values."""

import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary, Readings
from .._discretisation import Initial
from .._linearised import Closure
from .._panels import Curve, Interpolant, PanelScheme, Unknowns, integral


class Given(Closure):
    """All initial values are given, so nothing is free."""

    initial: Initial

    def initial_values(self, free: Array) -> Initial:
        return self.initial

    def residual(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Array:
        return solved.free

    def residual_scale(
        self, scheme: PanelScheme, curve: Curve, solved: Unknowns, size: Array
    ) -> Array:
        return size[:0]

    def free_scale(self, size: Array, length: Array) -> Array:
        return size[:0]


class Bounded(Closure):
    """Boundary or terminal conditions."""

    boundary: Boundary

    def initial_values(self, free: Array) -> Initial:
        return self.boundary.initial_values(free)

    def read(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Readings:
        initial = self.initial_values(solved.free)
        equation = scheme.equation
        end_slope = jnp.zeros_like(initial[1])
        probed = None
        kind = equation.kind
        if kind is None:
            reader = Interpolant.on_panels(curve, equation.t0, initial, solved.rates)
        else:
            reader = kind.reader(equation, curve, initial, solved.rates)
        if self.boundary.needs_end_slope and kind is not None:
            end_slope = kind.slope(equation, reader, equation.t1)
        elif self.boundary.needs_end_slope:
            rates = solved.rates
            order = equation.alpha - 1
            end_slope = initial[1] + integral(curve.mesh, scheme.points, rates, order, equation.t1)
        if (probes := self.boundary.probes) is not None:
            probed = probes.read(reader)
        return Readings(initial, curve.end, end_slope, probed)

    def residual(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Array:
        return self.boundary.residual(self.read(scheme, curve, solved))

    def residual_scale(
        self, scheme: PanelScheme, curve: Curve, solved: Unknowns, size: Array
    ) -> Array:
        readings = self.read(scheme, curve, solved)
        return self.boundary.residual_scale(readings, size, scheme.equation.length)

    def free_scale(self, size: Array, length: Array) -> Array:
        return self.boundary.free_scale(size, length)
