"""Solve  F = f(t, u),  u = known + kernel * F  over a uniform grid.

Each leaf of the history is solved as one block, so a GPU takes a few loop trips for a leaf and not
one for each step. On a CPU the same path wins, because it vectorises f over time.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import STEP_ITERATIONS, Block, Field, Trajectory, blocks, nan_if_failed
from .._support import loops
from .._support.arrays import einsum, pad_time
from .._support.fallbacks import fall_back_if
from .._support.loops import recompute_if
from .._support.status import Status, code, first_failure, succeeded
from .history import Convolution, march
from .levels import LONGEST_LEAF, Blocking, plan
from .short_lags import toeplitz_product, trend, trend_basis

# Newton's matrix for a leaf has (steps x components) rows, so large systems get short leaves.
_MAX_LEAF_UNKNOWNS = 512
_LEAF_ITERATIONS = 12


def layout_for(steps: int, components: int) -> Blocking:
    return plan(steps, min(LONGEST_LEAF, max(_MAX_LEAF_UNKNOWNS // components, 1)))


class Known(NamedTuple):
    """The part of u that no later rate changes: `offset`, plus an amount of each profile.

    A batch shares the profiles. A leaf sums its own part, so no member holds the whole.
    """

    offset: Array
    profiles: Array
    amounts: list[Array]

    def total(self) -> Array:
        pairs = zip(self.profiles, self.amounts, strict=True)
        return sum((profile * amount[:, None] for profile, amount in pairs), self.offset)


class StepEquations(eqx.Module):
    """The discrete Volterra equation for the steps at `times`."""

    field: Field
    times: Array
    known: Known
    kernel: Convolution


class _Progress(NamedTuple):
    previous: Array  # the latest states
    trend: Array  # of the latest leaf's rates
    status: Array


def solve(system: StepEquations, before: Trajectory, status: Array) -> tuple[Trajectory, Array]:
    """The steps `before`, and the march on from them. A member that has failed iterates no more."""
    leaf = system.kernel.layout.leaf
    here, ahead = trend_basis(leaf, system.times.dtype)
    responses = einsum("caij,jk->kcai", system.kernel.near, ahead)
    from_the_right = lax.optimization_barrier(system.kernel.near.mT)
    diagonals = pad_time(system.kernel.near[..., 0], leaf, 0)

    def product(rates: Array) -> Array:
        return toeplitz_product(from_the_right, diagonals, rates[None])

    def solve_leaf(
        progress: _Progress, past: Array, live: Array, inputs: tuple[Array, Array]
    ) -> tuple[_Progress, Array, Array]:
        times, profiles = inputs
        known = system.known._replace(profiles=profiles).total() + past
        block = Block(system.field, times, known, system.kernel.near, live, causal=True)
        guess = known + sum(r * progress.trend[:, k, None] for k, r in enumerate(responses))
        result, status = _solve_leaf(block, product, guess, progress.previous, progress.status)
        states = jnp.where(jnp.isnan(result.rates), jnp.nan, result.states)
        return _Progress(states[..., -1], trend(result.rates), status), result.rates, states

    start = _Progress(before.states[..., -1], before.rates[:, -1:] * here.sum(axis=0), status)
    inputs = system.times, system.known.profiles
    end, rates, states = march(system.kernel, solve_leaf, start, inputs, before[::-1])
    return Trajectory(states, rates), end.status


def _solve_leaf(
    block: Block, product: Callable[[Array], Array], guess: Array, previous: Array, status: Array
) -> tuple[Trajectory, Array]:
    """Try the cheapest solver first: fixed-point sweeps, Newton on the leaf, then single steps."""
    alive = succeeded(status)
    result, converged = blocks.iterate(block, product, guess, alive)
    return fall_back_if(alive & ~converged, _by_newton, (block, previous), (result, status))


def _by_newton(wanted: Array, block: Block, previous: Array) -> tuple[Trajectory, Array]:
    attempt = blocks.newton(block, previous, block.weights[..., 0, 0], wanted, _LEAF_ITERATIONS)
    harder = wanted & ~succeeded(attempt[1])
    return recompute_if(harder, lambda: _step_by_step(block, previous, harder), attempt)


class _Stepping(NamedTuple):
    """`known` has gained the share of each step so far."""

    known: Array
    previous: Array
    status: Array


def _step_by_step(block: Block, previous: Array, wanted: Array) -> tuple[Trajectory, Array]:
    own_weight = block.weights[..., :1, :1]

    def step(last: _Stepping, i: Array) -> tuple[_Stepping, Trajectory]:
        time, known, live = (x[..., i, None] for x in (block.times, last.known, block.live))
        single = Block(block.field, time, known, own_weight, live, causal=True)
        alive = wanted & succeeded(last.status)
        result, outcome = blocks.newton(
            single, last.previous, own_weight[..., 0, 0], alive, STEP_ITERATIONS
        )
        status = first_failure(last.status, outcome)
        states, rates = nan_if_failed(status, result)
        following = _Stepping(last.known + block.weights[..., i] * rates, states[..., 0], status)
        return following, Trajectory(states[..., 0], rates[..., 0])

    start = _Stepping(block.known, previous, code(Status.SUCCESS))
    end, steps = loops.scan(step, start, jnp.arange(len(block.times)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), steps), end.status
