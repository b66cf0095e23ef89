"""The equations of one panel of a large system, and their linearisation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support import linalg
from .._support.arrays import epsilon, never_zero
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, fail_unless
from .._volterra import Block, Coupling, Equation, Trajectory, integrate
from .iteration import Linear, Residual, settle
from .splitting import Splitting
from .stiffness import signs

_ROUNDINGS = 32  # of the largest term of f, which a residual may keep
_SLOWEST_CONTRACTION = 0.7
_LINEAR_ITERATIONS = 40


def make_block(equation: Equation, times: Array, known: Array, weights: Array, live: Any) -> Block:
    given = equation.field, times, known, weights, live
    if equation.coupling is None:
        return Block(*given, causal=False)
    return LargeBlock(*given, causal=False, coupling=equation.coupling)


class LargeBlock(Block):
    """Its nodes are Gauss-Radau points."""

    coupling: Coupling

    def newton(
        self, start: Array, growth_weight: Array, rtol: Any, scale: Array, most: int, wanted: Array
    ) -> tuple[Trajectory, Array]:
        """From the states `start`, until y is settled to `rtol` times its size plus `scale`."""
        reach = abs(self.weights[0]).sum(axis=-1).max(axis=-1)

        def residual_at(rates: Array) -> Residual:
            states = self.states(rates)
            actual, linear = jax.linearize(self.rates, states)

            def finite(change: Array) -> Array:
                return jnp.nan_to_num(linear(change), posinf=0, neginf=0)

            def size(_: Array) -> Array:
                own = (abs(states[0]) + abs(self.known[0])).max(axis=-1) + scale
                return never_zero(jnp.maximum(own, epsilon(own) * own.max())) / reach

            return Residual(
                actual - rates,
                lambda x: x - finite(integrate(self.weights, x)),
                _rounding(finite, abs(states) + abs(self.known), actual),
                size,
            )

        inverse = self._splitting(start)
        rates, converged = settle(residual_at, inverse, self._rates_for(start), rtol, most, wanted)
        solved = Trajectory(self.states(rates), rates)
        if inverse is not None:
            converged &= ~inverse.is_on_another_branch(growth_weight)
        defined = jnp.isfinite(self.rates(start)).all()
        return solved, jnp.where(
            defined, fail_unless(converged, Status.STEP_FAILED), code(Status.NON_FINITE)
        )

    def response(self, states: Array, shift: Array, source: Array) -> Trajectory:
        """NaN if the iteration fails."""

        def pull(change: Array) -> Array:
            return jax.jvp(self.rates, (states,), (change,))[1]

        def feedback(rates: Array) -> Array:
            return pull(integrate(self.weights, rates))

        def forward(right: Array) -> Array:
            return _solve_linear(feedback, lambda: self._splitting(states), right)

        def backward(right: Array) -> Array:
            transposed = jax.linear_transpose(feedback, right)
            return _solve_linear(
                lambda x: transposed(x)[0], lambda: self._splitting(states, True), right
            )

        rates = lax.custom_linear_solve(
            lambda x: x - feedback(x),
            source + pull(shift),
            lambda _, right: forward(right),
            lambda _, right: backward(right),
        )
        return Trajectory(shift + integrate(self.weights, rates), rates)

    def _splitting(self, states: Array, transpose: bool = False) -> Splitting | None:
        return Splitting.of(self.coupling, self, states, transpose) if self.coupling.block else None

    def _rates_for(self, states: Array) -> Array:
        """Those that give this y. On a stiff problem, f there would land far away."""
        weights, change = self.weights[0], (states - self.known)[0]
        if len(weights) == 1:
            return linalg.solve(weights[0], change.T).T
        return jax.vmap(linalg.solve)(weights, change)


def _rounding(linear: Linear, sizes: Array, value: Array) -> Array:
    """For each component. Random signs keep the terms of a difference from cancelling."""
    terms = abs(linear(sizes * signs(sizes.shape, sizes.dtype))) + abs(value)
    return _ROUNDINGS * epsilon(value) * terms.max(axis=-1)


def _solve_linear(feedback: Linear, inverse: Callable[[], Linear | None], right: Array) -> Array:
    """x = right + feedback(x): by sweeps if they contract, and only otherwise with `inverse()`."""
    rtol = epsilon(right) ** 0.8

    def sweep(last: Array, x: Array, going: Array) -> Any:
        new = right + feedback(x)
        change = jnp.maximum(abs(new - x).max() - rtol * abs(new).max(), 0)
        going_on = (change > 0) & (change < _SLOWEST_CONTRACTION * last)
        return change, jnp.where(going, new, x), going_on

    def residual_at(x: Array) -> Residual:
        largest = jnp.full_like(x, abs(x).max())
        return Residual(
            right + feedback(x) - x,
            lambda v: v - feedback(v),
            _rounding(feedback, largest, right),
            lambda step: jnp.full_like(x[:, 0], never_zero(abs(x + step).max())),
        )

    def iterate() -> Array:
        zeros = jnp.zeros_like(right)
        x, converged = settle(residual_at, inverse(), zeros, rtol, _LINEAR_ITERATIONS, hard)
        return jnp.where(converged, x, jnp.nan)

    finite = jnp.isfinite(right).all()
    change, x = repeat_while(sweep, jnp.full((), jnp.inf, right.dtype), right, finite)
    hard = finite & (change != 0)
    return recompute_if(hard, iterate, x)
