"""Solve a panel's equations, given an approximate inverse P of their matrix.

Steps are P times the residual while those shrink fast, and otherwise Newton's, by a Krylov method
that P preconditions. P may be wrong, so the residual itself must end near its rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, select
from .._support.krylov import krylov
from .._support.loops import repeat_while

Linear = Callable[[Array], Array]

_FAST = 1 / 20  # the contraction up to which P alone will do
_KRYLOV_AIM = 1e-4
_KRYLOV_ITERATIONS = 24
_LEAST_DAMPING = 1e-3


class Residual(NamedTuple):
    """The equations about one iterate. Arrays have the axes (component, node).

    Attributes:
        value: `matrix(step) = value` is Newton's step.
        rounding: about that of `value`.
        size: against which a change of each component is measured, once a step is taken.
    """

    value: Array
    matrix: Linear
    rounding: Array
    size: Callable[[Array], Array]


class _Progress(NamedTuple):
    number: Array
    damping: Array
    careful: Array  # steps are Newton's
    converged: Array


def settle(
    residual_at: Callable[[Array], Residual],
    inverse: Linear | None,
    start: Array,
    rtol: Any,
    most: int,
    wanted: Array,
) -> tuple[Array, Array]:
    """The last iterate, and whether it is settled to `rtol`."""
    precondition = inverse or (lambda x: x)
    eps = epsilon(start)

    def turn(now: _Progress, bulk: tuple[Array, ...], going: Array) -> Any:
        base, step, earlier = bulk
        x = base + now.damping * step
        residual = residual_at(x)
        simple = precondition(residual.value)
        size = residual.size(simple)
        own = abs(simple).max(axis=-1)
        length = (own / size).max()
        last = (earlier / size).max()
        contraction = jnp.where(length == 0, 0, length / last)

        stalled = (contraction > 0.5) & (length < eps**0.45)
        settled = length * jnp.where(now.number > 1, jnp.minimum(contraction, 1), 1) <= rtol
        # Among thousands of components, chance makes the estimate far too low for some.
        rounding = jnp.maximum(residual.rounding / size, (residual.rounding / size).mean())
        beyond = abs(residual.value).max(axis=-1) / size - rounding
        converged = (settled | stalled) & (beyond <= rtol).all()
        improved = converged | (contraction < 1) | (length < eps**0.45)
        # A step by P that did not help is taken again as Newton's, and only then shortened.
        again = ~improved & ~now.careful
        careful = now.careful | ~(contraction < _FAST)

        def product(v: Array) -> Array:
            return precondition(residual.matrix(v.reshape(x.shape) * size[:, None])) / size[:, None]

        scaled = (simple / size[:, None]).ravel()
        needed = going & careful & improved & ~converged
        found, _ = krylov(
            lambda v: product(v).ravel(),
            scaled,
            jnp.ones_like(scaled),
            0,
            _KRYLOV_AIM,
            _KRYLOV_ITERATIONS,
            needed,
        )
        onward = x, jnp.where(needed, found.reshape(x.shape) * size[:, None], simple), own
        back = base, jnp.where(again, 0, step), jnp.where(again, jnp.inf, earlier)
        damping = jnp.where(improved | again, 1, now.damping / 4)
        return (
            _Progress(now.number + 1, damping, careful, converged),
            select(going, select(improved, onward, back), bulk),
            ~converged & (damping > _LEAST_DAMPING) & (now.number < most),
        )

    one = jnp.ones((), start.dtype)
    first = _Progress(0 * one, one, jnp.bool(inverse is None), jnp.bool(False))
    bulk = start, jnp.zeros_like(start), jnp.full_like(start[:, 0], jnp.inf)
    end, (base, step, _) = repeat_while(turn, first, bulk, wanted)
    return base + step, end.converged
