"""Solve one panel of a march: by fixed-point sweeps if they contract, else by Newton's method.

Neither is damped. Where they fail, a narrower panel is the better remedy.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import Block, Trajectory, integrate, on_another_branch
from .._large import LargeBlock
from .._support.arrays import einsum, epsilon, select
from .._support.linalg import solve
from .._support.loops import any_member, batched_with, recompute_if, while_loop
from .._support.status import Status, code

_SLOWEST_CONTRACTION = 0.7
_NEWTON_ITERATIONS = 12
_LARGE_ITERATIONS = 16


def solve_panel(
    block: Block, start: Trajectory, growth_weight: Array, rtol: Array, scale: Array, wanted: Array
) -> tuple[Trajectory, Array]:
    """Settle the states to `rtol` times their size or `scale`. Returns them with a status.

    The sweeps begin at the rates in `start`, and Newton at its states: on a stiff problem any
    error in the rates lands far away. A root with an eigenvalue of J `growth_weight` beyond 1 is
    refused, because the panel would damp a growth that it cannot follow.
    """
    rtol = jnp.maximum(rtol, 4 * epsilon(rtol))

    def allowed(states: Array) -> Array:
        return rtol * (abs(states) + abs(block.known) + scale[..., None])

    def excess(change: Array, states: Array) -> Array:
        return jnp.where(change == 0, 0, abs(change) / allowed(states).max(-1, keepdims=True)).max()

    def sweep(state: Any) -> Any:
        old, old_change, going = state
        # Without the barrier XLA evaluates f twice, once for each use of the rates.
        rates = lax.optimization_barrier(jnp.where(going, block.rates(old.states), old.rates))
        states = block.known + integrate(block.weights, rates)
        change = abs(states - old.states)
        beyond = jnp.maximum(change - allowed(states), 0).sum()
        beyond = jnp.where(going, beyond, old_change)
        going &= (beyond > 0) & (beyond < _SLOWEST_CONTRACTION * old_change)
        return Trajectory(states, rates), beyond, going

    def newton(state: Any) -> Any:
        old, actual, _, last, iteration, _, going = state
        jacobian = block.jacobian(old.states)
        # An infinite slope, as of sqrt(y) at 0, would pin the iterate where it is.
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        mismatch = block.states(actual) - old.states
        steps = solve_linearised(block, jacobian, mismatch[None], jnp.zeros_like(actual)[None])
        new = Trajectory(old.states + steps[0][0], actual + steps[1][0])
        actual = block.rates(new.states)

        # What f has beyond its linearisation says how far the next step would go.
        explained = einsum("iacb,cbi->ai", abs(jacobian), allowed(new.states))
        linear = (abs(actual - new.rates) <= explained + rtol * abs(actual)).all()
        step = excess(steps[0][0], new.states)
        in_rounding = (step > last / 2) & (step * rtol < epsilon(rtol) ** 0.6)
        converged = jnp.isfinite(actual).all() & (linear | (step <= 1) | in_rounding)
        hopeful = ((step < last) | (iteration < 3)) & jnp.isfinite(actual).all()
        going_on = ~converged & hopeful & (iteration < _NEWTON_ITERATIONS)
        following = new, actual, jacobian, step, iteration + 1, converged, going_on
        return select(going, following, state)

    def by_newton() -> tuple[Trajectory, Array]:
        if isinstance(block, LargeBlock):
            return block.newton(
                start.states, growth_weight, rtol, scale[0], _LARGE_ITERATIONS, hard
            )
        actual = block.rates(start.states)
        jacobian = jnp.zeros((*actual.T.shape, *scale.shape), actual.dtype)
        first = start, actual, jacobian, infinity, jnp.int32(0), jnp.bool(False), hard
        result, actual, jacobian, *_, converged, _ = while_loop(
            _any_going, newton, batched_with(hard, first)
        )
        finite = jnp.isfinite(actual).all()
        failure = jnp.where(finite, code(Status.STEP_FAILED), code(Status.NON_FINITE))
        good = converged & ~on_another_branch(jacobian, growth_weight)
        return result, jnp.where(good, code(Status.SUCCESS), failure)

    infinity = jnp.full_like(rtol, jnp.inf)
    guess = Trajectory(block.states(start.rates), start.rates)
    result, beyond, _ = while_loop(
        _any_going, sweep, batched_with(wanted, (guess, infinity, wanted))
    )
    hard = wanted & (beyond != 0)
    return recompute_if(hard, by_newton, (result, code(Status.SUCCESS)))


def _any_going(state: tuple[Any, ...]) -> Array:
    return any_member(state[-1])


def solve_linearised(
    block: Block, jacobian: Array, shift: Array, source: Array
) -> tuple[Array, Array]:
    """Solve  dF = source + J du,  du = shift + W dF  for each entry of their first axis."""
    right = source + (jacobian.transpose(1, 2, 3, 0) * shift[:, None]).sum(axis=(2, 3))
    coupling = (
        jacobian.transpose(1, 0, 2, 3)[..., None] * block.weights.transpose(2, 0, 1, 3)
    ).sum(2)
    matrix = jnp.eye(right[0].size, dtype=right.dtype) - coupling.reshape(2 * (right[0].size,))
    rates = solve(matrix, right.reshape(len(right), -1).T).T.reshape(right.shape)
    return shift + jax.vmap(integrate, (None, 0))(block.weights, rates), rates
