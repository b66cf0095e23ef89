"""Solve the equations of one panel,  u = known + W F,  F = f(t, u).

Fixed-point sweeps are tried first, since they need no Jacobian. If they do not contract, Newton's
method starts afresh. With J = df/du, each of its steps solves

    (1 - J W) dF = J (known + W F - u),        du = (known + W F - u) + W dF,        F = f(t, u).

Neither is damped. Where they fail, a narrower panel is the better remedy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import Block, Trajectory, integrate, on_another_branch
from .._large import LargeBlock
from .._support.arrays import einsum, epsilon, select
from .._support.linalg import solve
from .._support.loops import any_member, batched_with, recompute_if, while_loop
from .._support.status import Status, code

_SLOWEST_CONTRACTION = 0.7  # of a sweep. Any slower, and Newton's method is the cheaper.
_NEWTON_ITERATIONS = 12
_LARGE_ITERATIONS = 16
_FREE_ITERATIONS = 3  # of Newton's method, before its steps must shrink


class _Tolerance(NamedTuple):
    """A state is settled to `rtol` times its size, that of its known part, and its `scale`."""

    rtol: Array
    known: Array
    scale: Array

    def allowed(self, states: Array) -> Array:
        return self.rtol * (abs(states) + abs(self.known) + self.scale[..., None])

    def excess(self, change: Array, states: Array) -> Array:
        allowed = self.allowed(states).max(axis=-1, keepdims=True)
        return jnp.where(change == 0, 0, abs(change) / allowed).max()


class _Sweep(NamedTuple):
    """`unsettled` sums by how much the last sweep moved the states beyond their tolerance."""

    iterate: Trajectory
    unsettled: Array
    going: Array


class _NewtonStep(NamedTuple):
    """The rates in `iterate` are the linearised ones, and `f` holds the true ones."""

    iterate: Trajectory
    f: Array
    jacobian: Array
    length: Array  # of the last step, in tolerances
    number: Array
    has_converged: Array
    going: Array


def solve_panel(
    block: Block, start: Trajectory, growth_weight: Array, rtol: Array, scale: Array, wanted: Array
) -> tuple[Trajectory, Array]:
    """Settle the states to `rtol` times their size or `scale`. Returns them with a status.

    The sweeps begin at the rates in `start`, and Newton at its states: on a stiff problem any
    error in the rates lands far away. A root with an eigenvalue of J `growth_weight` beyond 1 is
    refused, because the panel would damp a growth that it cannot follow.
    """
    rtol = jnp.maximum(rtol, 4 * epsilon(rtol))
    tolerance = _Tolerance(rtol, block.known, scale)
    swept = _by_sweeps(block, start.rates, tolerance, wanted)
    is_hard = wanted & (swept.unsettled != 0)

    def by_newton() -> tuple[Trajectory, Array]:
        if isinstance(block, LargeBlock):
            return block.newton(
                start.states, growth_weight, rtol, scale[0], _LARGE_ITERATIONS, is_hard
            )
        last = _by_newton(block, start, tolerance, is_hard)
        is_finite = jnp.isfinite(last.f).all()
        failure = jnp.where(is_finite, code(Status.STEP_FAILED), code(Status.NON_FINITE))
        is_solved = last.has_converged & ~on_another_branch(last.jacobian, growth_weight)
        return last.iterate, jnp.where(is_solved, code(Status.SUCCESS), failure)

    return recompute_if(is_hard, by_newton, (swept.iterate, code(Status.SUCCESS)))


def _by_sweeps(block: Block, rates: Array, tolerance: _Tolerance, wanted: Array) -> _Sweep:
    def sweep(last: _Sweep) -> _Sweep:
        old = last.iterate
        # Without the barrier XLA evaluates f twice, once for each use of the rates.
        rates = lax.optimization_barrier(jnp.where(last.going, block.rates(old.states), old.rates))
        states = block.known + integrate(block.weights, rates)
        unsettled = jnp.maximum(abs(states - old.states) - tolerance.allowed(states), 0).sum()
        unsettled = jnp.where(last.going, unsettled, last.unsettled)
        contracts = (unsettled > 0) & (unsettled < _SLOWEST_CONTRACTION * last.unsettled)
        return _Sweep(Trajectory(states, rates), unsettled, last.going & contracts)

    infinity = jnp.full_like(tolerance.rtol, jnp.inf)
    first = _Sweep(Trajectory(block.states(rates), rates), infinity, wanted)
    return while_loop(_any_going, sweep, batched_with(wanted, first))


def _by_newton(
    block: Block, start: Trajectory, tolerance: _Tolerance, wanted: Array
) -> _NewtonStep:
    rtol = tolerance.rtol

    def step(last: _NewtonStep) -> _NewtonStep:
        states = last.iterate.states
        jacobian = block.jacobian(states)
        # An infinite slope, as of sqrt(y) at 0, would pin the iterate where it is.
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        mismatch = block.states(last.f) - states
        no_source = jnp.zeros_like(last.f)
        of_states, of_rates = solve_linearised(block, jacobian, mismatch[None], no_source[None])
        new = Trajectory(states + of_states[0], last.f + of_rates[0])
        f = block.rates(new.states)

        # What f has beyond its linearisation says how far the next step would go.
        explained = einsum("iacb,cbi->ai", abs(jacobian), tolerance.allowed(new.states))
        was_linear = (abs(f - new.rates) <= explained + rtol * abs(f)).all()
        length = tolerance.excess(of_states[0], new.states)
        is_rounding = (length > last.length / 2) & (length * rtol < epsilon(rtol) ** 0.6)
        is_finite = jnp.isfinite(f).all()
        has_converged = is_finite & (was_linear | (length <= 1) | is_rounding)
        is_hopeful = ((length < last.length) | (last.number < _FREE_ITERATIONS)) & is_finite
        goes_on = ~has_converged & is_hopeful & (last.number < _NEWTON_ITERATIONS)
        following = _NewtonStep(new, f, jacobian, length, last.number + 1, has_converged, goes_on)
        return select(last.going, following, last)

    f = block.rates(start.states)
    first = _NewtonStep(
        iterate=start,
        f=f,
        jacobian=jnp.zeros((*f.T.shape, *tolerance.scale.shape), f.dtype),
        length=jnp.full_like(rtol, jnp.inf),
        number=jnp.int32(0),
        has_converged=jnp.bool(False),
        going=wanted,
    )
    return while_loop(_any_going, step, batched_with(wanted, first))


def _any_going(state: _Sweep | _NewtonStep) -> Array:
    return any_member(state.going)


def solve_linearised(
    block: Block, jacobian: Array, shift: Array, source: Array
) -> tuple[Array, Array]:
    """Solve  dF = source + J du,  du = shift + W dF  for each entry of their first axis."""
    # The Jacobian's axes are (node, component of f, channel, component of u).
    right = source + (jacobian.transpose(1, 2, 3, 0) * shift[:, None]).sum(axis=(2, 3))
    slopes = jacobian.transpose(1, 0, 2, 3)[..., None]
    coupling = (slopes * block.weights.transpose(2, 0, 1, 3)).sum(axis=2)
    matrix = jnp.eye(right[0].size, dtype=right.dtype) - coupling.reshape(2 * (right[0].size,))
    rates = solve(matrix, right.reshape(len(right), -1).T).T.reshape(right.shape)
    return shift + jax.vmap(integrate, (None, 0))(block.weights, rates), rates
