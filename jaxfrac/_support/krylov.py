"""Solve a linear system that is near the identity, given only its product.

This is Sonneveld's conjugate gradients squared (1989). It keeps four vectors where GMRES keeps one
for each iteration, which a large batch cannot afford, and on these systems it takes about as many
products. The solvers of `jax.scipy` neither report their residual nor let a member sit out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import epsilon, select
from .loops import any_member, batched_with, while_loop

# By then rounding has spoiled the recurrence, and starting it afresh gains more.
_RESTART = 48
# Within this factor of its goal, a residual that rounding has stalled is not worth a batch's wait.
_NEAR = 16


class _State(NamedTuple):
    x: Array
    u: Array
    p: Array
    rho: Array  # NaN once the iteration has broken down or stalled
    best: Array
    least: Array  # the squared norm of its residual
    number: Array


def krylov(
    product: Callable[[Array], Array],
    right: Array,
    scales: Array,
    absolute: Any,
    relative: Any,
    most: int,
    wanted: Array,
) -> tuple[Array, Array]:
    """Bring the norm of `scales` times the residual to `absolute`, or `relative` times the first.

    Returns the best solution of at most `most` iterations, and the part of that norm that is left.
    """
    # Then XLA compiles the same kernels for every solve of this size, and so only once.
    right, scales = lax.optimization_barrier((right, scales))
    # The usual shadow vector, the first residual, breaks down when that has few nonzero entries.
    shadow = scales * np.random.default_rng(0).normal(size=len(right)).astype(right.dtype)
    first = ((scales * right) ** 2).sum()
    rho = (shadow * right).sum()
    goal = jnp.where(wanted, jnp.maximum(absolute**2, relative**2 * first), jnp.inf)
    near_rounding = jnp.minimum(_NEAR**2 * goal, epsilon(first) * first)

    def iterate(now: _State) -> _State:
        v = product(now.p)
        step = now.rho / (shadow * v).sum()
        x = now.x + step * (2 * now.u - step * v)
        # The usual recurrence costs the same product, and can drift from the true residual.
        residual = right - product(x)
        rho = (shadow * residual).sum()
        square = ((scales * residual) ** 2).sum()
        ratio = jnp.where((now.number + 1) % _RESTART, rho / now.rho, 0)
        q = now.u - step * v
        u = residual + ratio * q
        best = select((now.least > goal) & (square < now.least), (x, square), (now.best, now.least))
        has_stalled = (square > now.least) & (now.least < near_rounding)
        rho = jnp.where(has_stalled, jnp.nan, rho)
        return _State(x, u, u + ratio * (q + ratio * now.p), rho, *best, now.number + 1)

    def going(now: _State) -> Array:
        return any_member((now.least > goal) & (abs(now.rho) > 0) & (now.number < most))

    zeros = jnp.zeros_like(right)
    start = batched_with(first > goal, (zeros, right, right, rho, zeros, first))
    end = while_loop(going, iterate, _State(*start, jnp.int32(0)))
    return end.best, jnp.where(first == 0, 0, jnp.sqrt(end.least / first))
