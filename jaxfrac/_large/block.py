"""The equations of one panel of a large system, and their linearisation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import Block, Coupling, Equation, Trajectory, integrate
from .._support import linalg
from .._support.arrays import epsilon, never_zero
from .._support.derivatives import linearize
from .._support.loops import recompute_if, repeat_while
from .._support.sharding import varying
from .._support.status import Status, code, fail_unless
from .iteration import Linear, Residual, settle
from .splitting import Splitting
from .stiffness import signs

_ROUNDINGS = 32  # of the largest term of f, which a residual may keep
_SLOWEST_CONTRACTION = 0.7
_LINEAR_ITERATIONS = 40
_LINEAR_DIGITS = 0.8  # as a part of those of the precision
# Past this band, a panel whose J W is below the second number is first tried without factors.
_NARROW = 16
_HARDLY_STIFF = 500
_PLAIN_ITERATIONS = 10

# From a preconditioner, the most iterations and whether it is wanted, to the rates and success.
Attempt = Callable[[Splitting | None, int, Array], tuple[Array, Array]]


def make_block(equation: Equation, times: Array, known: Array, weights: Array, live: Any) -> Block:
    given = equation.field, times, known, weights, live
    if equation.coupling is None:
        return Block(*given, causal=False)
    return LargeBlock(*given, causal=False, coupling=equation.coupling)


class LargeBlock(Block):
    """Its nodes are Gauss-Radau points."""

    coupling: Coupling

    def newton(
        self,
        start: Array,
        growth_weight: Array,
        rtol: Array | float,
        scale: Array,
        most: int,
        wanted: Array,
    ) -> tuple[Trajectory, Array]:
        """From the states `start`, until y is settled to `rtol` times its size plus `scale`."""
        reach = abs(self.weights[0]).sum(axis=-1).max(axis=-1)

        def residual_at(rates: Array) -> Residual:
            states = self.states(rates)
            actual, linear = linearize(self.rates, states)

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

        def attempt(inverse: Splitting | None, most: int, wanted: Array) -> tuple[Array, Array]:
            rates, converged = settle(residual_at, inverse, first, rtol, most, wanted)
            if inverse is not None:
                converged &= ~inverse.is_on_another_branch(growth_weight)
            return rates, converged

        first = self._rates_for(start)
        rates, converged = self._factoring_if_needed(attempt, start, most, wanted)
        solved = Trajectory(self.states(rates), rates)
        defined = jnp.isfinite(self.rates(start)).all()
        return solved, jnp.where(
            defined, fail_unless(converged, Status.STEP_FAILED), code(Status.NON_FINITE)
        )

    def response(self, states: Array, shift: Array, source: Array) -> Trajectory:
        """NaN if the iteration fails."""
        # Inside `shard_map`, JAX mistypes the constants of a linear solve unless a jit holds them.
        return varying(self)._response(*varying((states, shift, source)))

    def _response(self, states: Array, shift: Array, source: Array) -> Trajectory:
        def pull(change: Array) -> Array:
            return jax.jvp(self.rates, (states,), (change,))[1]

        def feedback(rates: Array) -> Array:
            return pull(integrate(self.weights, rates))

        def solve(linear: Linear, right: Array, transpose: bool) -> Array:
            def iterate(wanted: Array) -> Array:
                attempt = functools.partial(_settle_linear, linear, right)
                found = self._factoring_if_needed(
                    attempt, states, _LINEAR_ITERATIONS, wanted, transpose
                )
                return jnp.where(found[1], found[0], jnp.nan)

            x, hard = _sweep(linear, right)
            return recompute_if(hard, lambda: iterate(hard), x)

        def backward(right: Array) -> Array:
            transposed = jax.linear_transpose(feedback, right)
            return solve(lambda x: transposed(x)[0], right, True)

        rates = lax.custom_linear_solve(
            jax.jit(lambda x: x - feedback(x)),
            source + pull(shift),
            lambda _, right: jax.jit(lambda right: solve(feedback, right, False))(right),
            lambda _, right: jax.jit(backward)(right),
        )
        return Trajectory(shift + integrate(self.weights, rates), rates)

    def _factoring_if_needed(
        self, attempt: Attempt, states: Array, most: int, wanted: Array, transpose: bool = False
    ) -> tuple[Array, Array]:
        """A wide band costs as much to factor as hundreds of products, which may well do alone."""
        if not self.coupling.block:
            return attempt(None, most, wanted)

        def factored(wanted: Array) -> tuple[Array, Array]:
            return attempt(Splitting.of(self.coupling, self, states, transpose), most, wanted)

        if self.coupling.block <= _NARROW:
            return factored(wanted)
        reach = integrate(abs(self.weights), jnp.ones_like(states[0]))
        probe = reach * signs(states.shape, states.dtype)
        stiffness = abs(jax.jvp(self.rates, (states,), (probe,))[1]).max()
        found = attempt(None, _PLAIN_ITERATIONS, wanted & (stiffness < _HARDLY_STIFF))
        hard = wanted & ~found[1]
        return recompute_if(hard, lambda: factored(hard), found)

    def _rates_for(self, states: Array) -> Array:
        """Those that give this y. On a stiff problem, f there would land far away."""
        weights = self.weights[0]
        change = (states - self.known)[0]
        if len(weights) == 1:
            return linalg.solve(weights[0], change.T).T
        return jax.vmap(linalg.solve)(weights, change)


def _rounding(linear: Linear, sizes: Array, value: Array) -> Array:
    """For each component. Random signs keep the terms of a difference from cancelling."""
    terms = abs(linear(sizes * signs((*sizes.shape[:-1], 1), sizes.dtype))) + abs(value)
    return _ROUNDINGS * epsilon(value) * terms.max(axis=-1)


def _sweep(feedback: Linear, right: Array) -> tuple[Array, Array]:
    """Iterate x = right + feedback(x). Also returns whether that contracted too slowly."""
    rtol = epsilon(right) ** _LINEAR_DIGITS

    def sweep(last: Array, x: Array, going: Array) -> tuple[Array, Array, Array]:
        new = right + feedback(x)
        change = jnp.maximum(abs(new - x).max() - rtol * abs(new).max(), 0)
        going_on = (change > 0) & (change < _SLOWEST_CONTRACTION * last)
        return change, jnp.where(going, new, x), going_on

    finite = jnp.isfinite(right).all()
    change, x = repeat_while(sweep, jnp.full((), jnp.inf, right.dtype), right, finite)
    return x, finite & (change != 0)


def _settle_linear(
    feedback: Linear, right: Array, inverse: Linear | None, most: int, wanted: Array
) -> tuple[Array, Array]:
    def residual_at(x: Array) -> Residual:
        return Residual(
            right + feedback(x) - x,
            lambda v: v - feedback(v),
            _rounding(feedback, jnp.full_like(x, abs(x).max()), right),
            lambda step: jnp.full_like(x[:, 0], never_zero(abs(x + step).max())),
        )

    rtol = epsilon(right) ** _LINEAR_DIGITS
    return settle(residual_at, inverse, jnp.zeros_like(right), rtol, most, wanted)
