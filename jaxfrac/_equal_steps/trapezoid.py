"""The product trapezoidal rule: integrate the piecewise linear interpolant of F exactly."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation, Initial, Trajectory
from .._fixed_grid import Scheme
from .._support.arrays import gamma, power
from .._support.derivatives import forward_mode
from .._support.status import Status, fail_unless, first_failure
from .uniform import Quadrature, UniformMethod, UniformScheme

_SERIES_FROM = 8
_SERIES_TERMS = 18
_RINGING_STEPS = 6


@dataclasses.dataclass(frozen=True)
class Trapezoid(UniformMethod):
    """The implicit product trapezoidal rule on `steps` equal steps.

    Its error is O(h^2) for alpha >= 1 and O(h^(1 + alpha)) below, with a small constant. It hardly
    damps, so prefer `BDF2` for stiff problems: it reports `Status.STEP_FAILED` if it rings.

    Args:
        steps (int): the number of equal steps, 1024 by default. `sol.t` has one more point.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 1), 1.0, method=jf.Trapezoid(steps=40))
        >>> print(f"{sol(1):.3f}")
        0.368
    """

    def discretise(self, equation: Equation) -> Scheme:
        rule = self.scaled_quadrature(equation, equation.integral_orders)
        return self._assemble(_Undamped, equation, rule)

    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        return trapezoid_quadrature(order, self.steps)


class _Undamped(UniformScheme):
    def solve(self, initial: Initial) -> tuple[Trajectory, Array]:
        solved, status = super().solve(initial)
        y = solved.states[0]
        if y.shape[-1] <= 2 * _RINGING_STEPS:
            return solved, status
        # On a stiff problem a sawtooth lasts to the end at order 1, and grows at higher orders.
        moves = jnp.diff(y[:, -_RINGING_STEPS - 1 :])
        turns = jnp.sign(moves[:, 1:]) * jnp.sign(moves[:, :-1]) < 0
        ringing = turns.all(axis=1) & (abs(moves[:, -1]) > 1e-2 * abs(y).max())
        return solved, first_failure(status, fail_unless(~ringing.any(), Status.STEP_FAILED))


def trapezoid_quadrature(order: Array, steps: int) -> Quadrature:
    def weights(order: Array) -> tuple[Array, Array]:
        n = jnp.arange(1, steps + 1, dtype=order.dtype)
        ahead, behind = (_taylor_remainder(n, sign, order + 1) for sign in (1, -1))
        start = jnp.concatenate([jnp.zeros_like(order), behind], axis=-1)
        lag = jnp.concatenate([jnp.ones_like(order), ahead + behind], axis=-1)
        return start / gamma(order + 2), lag / gamma(order + 2)

    start, lag = forward_mode(weights)(order)
    return Quadrature(start[..., None, :], lag)


def _taylor_remainder(n: Array, shift: int, p: Array) -> Array:
    """(n + shift)^p less its tangent at n.

    The textbook formula loses a factor n^2 to cancellation, so large n use the binomial series.
    """
    few = n[: _SERIES_FROM - 1]
    many = n[_SERIES_FROM - 1 :]
    direct = power(few + shift, p) - few**p - shift * p * few ** (p - 1)
    series = jnp.ones_like(many)
    for k in range(_SERIES_TERMS, 1, -1):
        series = 1 + series * (shift * (p - k) / (k + 1)) * (1 / many)
    return jnp.concatenate([direct, p * (p - 1) / 2 * many ** (p - 2) * series], axis=-1)
