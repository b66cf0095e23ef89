"""The march that compiles fastest: one level of FFTs, and fixed-point sweeps alone.

The starting nodes are solved with the first leaf, so f and the sweeps are compiled once. A step
that would need Newton's method fails, and `marching` must then take over.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Block, Equation, Initial, Trajectory, Values, blocks, integrate
from .._support.arrays import einsum, pad_time
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .history import Convolution, march, prepare
from .levels import Blocking
from .marching import StepEquations
from .short_lags import trend_basis
from .uniform import UniformMethod, UniformScheme

# XLA splits a longer sum into several kernels.
_LEAF = 32


class LeanScheme(UniformScheme):
    """Marches from node 1 on. Its `start` leaves out the weights that the kernel gives."""

    kernel: Convolution

    @classmethod
    def of(cls, method: UniformMethod, equation: Equation) -> "LeanScheme":
        start, lag = method.scaled_quadrature(equation, equation.integral_orders)
        lags = [pad_time(lag[..., :-j], j, 0) for j in range(1, start.shape[-2])]
        start -= jnp.stack([jnp.zeros_like(lag), *lags], axis=-2)
        fractions = method.mesh(equation).fractions(lag.dtype)
        kernel = prepare(lag, Blocking(_LEAF, (max(-(-method.steps // _LEAF), 2),)))
        return cls(
            equation, equation.times(fractions), equation.slope_response(fractions), start, kernel
        )

    @property
    def has_fallbacks(self) -> bool:
        return False

    def diagnosis(self, equation: Equation, values: Values) -> dict[str, Any]:
        return {}

    def solve(self, initial: Initial) -> tuple[Trajectory, Array]:
        first = self._first_node(initial)
        known = self._known(initial, first.rates, slice(1, None), self.start.shape[-2])
        return _march(StepEquations(self.field, self.times[1:], known, self.kernel), first)


class _Progress(NamedTuple):
    opening: Array  # this is the first leaf
    starting_rates: Array
    recent_rates: Array
    status: Array


def _march(system: StepEquations, first: Trajectory) -> tuple[Trajectory, Array]:
    """The `first` node, and the march on from it.

    The profiles of `system.known` that have no amount yet belong to the other starting nodes. They
    hold what the weights of those nodes add to the kernel's.
    """
    near = system.kernel.near
    _, profiles, amounts = system.known
    columns = jnp.moveaxis(profiles[len(amounts) :, ..., :_LEAF], 0, -1)
    count = columns.shape[-1]
    added = pad_time(columns, 0, _LEAF - count)
    here, ahead = trend_basis(_LEAF, near.dtype)

    def solve_leaf(
        progress: _Progress, past: Array, live: Array, inputs: tuple[Array, Array]
    ) -> tuple[_Progress, Array, Array]:
        times, profiles = inputs
        known = system.known._replace(
            profiles=profiles, amounts=[*amounts, *progress.starting_rates.T]
        )
        weights = jnp.where(progress.opening, near + added, near)
        block = Block(system.field, times, known.total() + past, weights, live, causal=False)
        guess = block.states(einsum("aj,ji->ai", progress.recent_rates, here @ ahead.T))
        product = functools.partial(integrate, weights)
        (states, rates), converged = blocks.iterate(
            block, product, guess, succeeded(progress.status)
        )
        status = first_failure(progress.status, fail_unless(converged, Status.STEP_FAILED))
        starting = jnp.where(progress.opening, rates[:, :count], progress.starting_rates)
        return _Progress(jnp.bool(False), starting, rates, status), rates, states

    nothing = jnp.zeros((len(first.rates), count), near.dtype)
    start = _Progress(
        jnp.bool(True), nothing, jnp.repeat(first.rates, _LEAF, 1), code(Status.SUCCESS)
    )
    inputs = system.times, profiles
    end, rates, states = march(system.kernel, solve_leaf, start, inputs, first[::-1])
    return Trajectory(states, rates), end.status
