"""The shooting map of an equation and its boundary conditions."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._boundary import Boundary, Readings
from .._discretisation import Equation, FixedMesh, Trajectory, Values, data_or_zero
from .._panels import Interpolant
from .._shooting import ShootingMap, Shot
from .._support.arrays import all_finite, largest
from .._support.derivatives import differentiable_if, jacobian
from .._support.fallbacks import fall_back_if, lanes_for, skip_unless
from .._support.loops import recompute_if
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .grid import Grid, Scheme


class ResidualMap(ShootingMap):
    """Holds the weights, so that they are computed once for all shots."""

    scheme: Scheme
    boundary: Boundary
    slope_weights: Array | None
    mesh: FixedMesh = eqx.field(static=True)
    last: Array | int

    @classmethod
    def of(cls, equation: Equation, boundary: Boundary, grid: Grid) -> "ResidualMap":
        slope_weights = grid.slope_weights(equation, grid.end) if boundary.needs_end_slope else None
        return cls(
            grid.discretise(equation), boundary, slope_weights, grid.mesh(equation), grid.end
        )

    def shoot(self, free: Array) -> tuple[Shot, Trajectory]:
        given = self.scheme, self.boundary.initial_values(free)
        unsolved = self.nan_trajectory(), code(Status.NON_FINITE)
        solved, status = skip_unless(all_finite(free), type(self.scheme).solve, given, unsolved)
        values = self.values(free, solved)
        values = values._replace(y=lax.optimization_barrier(values.y))  # one copy for all its uses
        readings = self._read(values)
        residual = self.boundary.residual(readings)
        size = largest(values.y)
        status = first_failure(status, fail_unless(all_finite(size, residual), Status.NON_FINITE))
        if not self.gives_up_at_failure:
            escaped = ~succeeded(status) & all_finite(free)
            residual = recompute_if(escaped, lambda: self._escape_residual(values), residual)
        length = self.scheme.equation.length
        scale = self.boundary.residual_scale(readings, size, length)
        return Shot(free, residual, status, scale, self.boundary.free_scale(size, length)), solved

    @property
    def gives_up_at_failure(self) -> bool:
        return not self.scheme.has_fallbacks

    def nan_trajectory(self) -> Trajectory:
        return self.scheme.nan_trajectory()

    def jacobian(self, free: Array, trajectory: Trajectory) -> Array:
        return jacobian(lambda free: self.replay(free, trajectory)[0], free)

    def jacobian_if(
        self, going: Array, free: Array, trajectory: Any, needed: Array, otherwise: Array
    ) -> Array:
        def compute(_: Array, *given: Any) -> Array:
            return ResidualMap.jacobian(*given)

        given = self, free, trajectory
        return fall_back_if(going & needed, compute, given, otherwise, lanes_for(trajectory))

    def replay(
        self, free: Array, trajectory: Trajectory, success: Any = True
    ) -> tuple[Array, Values]:
        """The residual and the values of a shot that was already taken, differentiably."""
        initial, solved = data_or_zero(success, (self.boundary.initial_values(free), trajectory))
        values = self.scheme.tabulate(initial, self.scheme.with_derivative(initial, solved))
        readings, values = differentiable_if(success, (self._read(values), values))
        return self.boundary.residual(readings), values

    def trivial_unless(self, success: Array) -> "ResidualMap":
        boundary = differentiable_if(success, self.boundary)
        return dataclasses.replace(self, scheme=self.scheme.zero_unless(success), boundary=boundary)

    def values(self, free: Array, solved: Trajectory) -> Values:
        return self.scheme.tabulate(self.boundary.initial_values(free), solved)

    def _read(self, values: Values) -> Readings:
        equation = self.scheme.equation
        probes = self.boundary.probes
        dy0 = values.initial[1]
        end_slope = jnp.zeros_like(dy0)
        probed = None
        if self.slope_weights is not None:
            end_slope = dy0 + (self.slope_weights * values.rates).sum(axis=-1)
        if probes is not None:
            span = equation.t0, equation.length
            probed = probes.read(Interpolant.on_grid(self.mesh, *span, equation.alpha, values))
        return Readings(values.initial, values.y[:, self.last], end_slope, probed)

    def _escape_residual(self, values: Values) -> Array:
        y, initial, _ = values
        length = self.scheme.equation.length
        fractions = self.mesh.fractions(y.dtype)
        index = jnp.arange(y.shape[-1])
        last = jnp.where(jnp.isfinite(y[0]), index, 0).argmax()
        step = length * (fractions[last] - fractions[last - 1])
        slope = jnp.where(last > 0, (y[:, last] - y[:, last - 1]) / step, initial[1])
        return self.boundary.escape_residual(initial, y[:, last], slope, length)
