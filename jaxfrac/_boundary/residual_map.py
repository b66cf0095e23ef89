"""The shooting map of an equation and its boundary conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._methods import Method, Scheme
from .._shooting import ShootingMap, Shot
from .._support.arrays import all_finite
from .._support.derivatives import differentiable_if
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Equation, Trajectory, Values, data_or_zero
from .free_values import Boundary


class ResidualMap(ShootingMap):
    """Holds the weights, so that they are computed once for all shots."""

    scheme: Scheme
    boundary: Boundary
    slope_weights: Array | None
    fractions: Array
    last: Array | int

    @classmethod
    def of(
        cls, equation: Equation, boundary: Boundary, method: Method, stride: Array | None = None
    ) -> "ResidualMap":
        """With a `stride`, the right end is at that many times fewer steps."""
        fractions = method.mesh(equation).fractions(equation.alpha.dtype)
        last = -1 if stride is None else (len(fractions) - 1) // stride
        slope_weights = method.slope_weights(equation, last) if boundary.needs_end_slope else None
        return cls(method.discretise(equation), boundary, slope_weights, fractions, last)

    def shoot(self, free: Array) -> tuple[Shot, Trajectory]:
        solved, status = self.scheme.solve(*self.boundary.initial_values(free))
        values = self.values(free, solved)
        ends = self._ends(values, solved)
        residual = self.boundary.residual(*ends)
        inside = jnp.arange(len(self.fractions)) <= self.last % len(self.fractions)
        size = jnp.where(inside, abs(values.y), 0).max(axis=-1)
        status = first_failure(status, fail_unless(all_finite(size, residual), Status.NON_FINITE))
        escaped = jnp.nan if self.scheme.equation.lean else self._escape_residual(values)
        shot = Shot(
            free,
            jnp.where(succeeded(status), residual, escaped),
            status,
            residual_scale=self.boundary.residual_scale(ends, size, self.scheme.equation.length),
            free_scale=self.boundary.free_scale(size, self.scheme.equation.length),
        )
        return shot, solved

    @property
    def gives_up_at_failure(self) -> bool:
        return self.scheme.equation.lean

    def nan_trajectory(self) -> Trajectory:
        return self.scheme.nan_trajectory()

    def jacobian(self, free: Array, trajectory: Trajectory) -> Array:
        return jax.jacfwd(lambda free: self.replay(free, trajectory)[0])(free)

    def replay(
        self, free: Array, trajectory: Trajectory, success: Any = True
    ) -> tuple[Array, Values]:
        """The residual and the values of a shot that was already taken, differentiably."""
        y0, dy0, trajectory = data_or_zero(
            success, (*self.boundary.initial_values(free), trajectory)
        )
        solved = self.scheme.with_derivative(y0, dy0, trajectory)
        values = Values(self.scheme.values(y0, dy0, solved), y0, dy0)
        ends, values = differentiable_if(success, (self._ends(values, solved), values))
        return self.boundary.residual(*ends), values

    def values(self, free: Array, solved: Trajectory) -> Values:
        y0, dy0 = self.boundary.initial_values(free)
        return Values(self.scheme.values(y0, dy0, solved), y0, dy0)

    def _ends(self, values: Values, solved: Trajectory) -> tuple[Array, ...]:
        end_slope = jnp.zeros_like(values.dy0)
        if self.slope_weights is not None:
            end_slope = values.dy0 + (self.slope_weights * solved.rates).sum(axis=-1)
        return values.y0, values.dy0, values.y[:, self.last], end_slope

    def _escape_residual(self, values: Values) -> Array:
        length = self.scheme.equation.length
        last = jnp.maximum(jnp.isfinite(values.y[0]).sum() - 1, 0)
        step = length * (self.fractions[last] - self.fractions[last - 1])
        slope = jnp.where(last > 0, (values.y[:, last] - values.y[:, last - 1]) / step, values.dy0)
        return self.boundary.escape_residual(values[1:], values.y[:, last], slope, length)
