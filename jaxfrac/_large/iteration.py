"""Solve a panel's equations, given an approximate inverse P of their matrix.

Steps are P times the residual while those shrink fast, and otherwise Newton's, by a Krylov method
that P preconditions. P may be wrong, so the residual itself must end near its rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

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


class _Step(NamedTuple):
    """The next iterate is  base + damping * change.  `simple` is max|P residual| at `base`."""

    base: Array
    change: Array
    simple: Array


def settle(
    residual_at: Callable[[Array], Residual],
    inverse: Linear | None,
    start: Array,
    rtol: Array | float,
    most: int,
    wanted: Array,
) -> tuple[Array, Array]:
    """The last iterate, and whether it is settled to `rtol`."""
    precondition = inverse or (lambda x: x)
    eps = epsilon(start)

    def turn(progress: _Progress, step: _Step, going: Array) -> tuple[_Progress, _Step, Array]:
        x = step.base + progress.damping * step.change
        residual = residual_at(x)
        simple = precondition(residual.value)
        size = residual.size(simple)
        largest = abs(simple).max(axis=-1)
        length = (largest / size).max()
        last = (step.simple / size).max()
        contraction = jnp.where(length == 0, 0, length / last)

        stalled = (contraction > 0.5) & (length < eps**0.45)
        settled = length * jnp.where(progress.number > 1, jnp.minimum(contraction, 1), 1) <= rtol
        # Among thousands of components, chance makes the estimate far too low for some.
        rounding = jnp.maximum(residual.rounding / size, (residual.rounding / size).mean())
        beyond = abs(residual.value).max(axis=-1) / size - rounding
        converged = (settled | stalled) & (beyond <= rtol).all()
        improved = converged | (contraction < 1) | (length < eps**0.45)
        # A step by P that did not help is taken again as Newton's, and only then shortened.
        again = ~improved & ~progress.careful
        careful = progress.careful | ~(contraction < _FAST)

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
        change = jnp.where(needed, found.reshape(x.shape) * size[:, None], simple)
        onward = _Step(x, change, largest)
        back = _Step(
            step.base, jnp.where(again, 0, step.change), jnp.where(again, jnp.inf, step.simple)
        )
        damping = jnp.where(improved | again, 1, progress.damping / 4)
        following = _Progress(progress.number + 1, damping, careful, converged)
        goes_on = ~converged & (damping > _LEAST_DAMPING) & (progress.number < most)
        return following, select(going, select(improved, onward, back), step), goes_on

    one = jnp.ones((), start.dtype)
    first = _Progress(0 * one, one, jnp.bool(inverse is None), jnp.bool(False))
    no_step = _Step(start, jnp.zeros_like(start), jnp.full_like(start[:, 0], jnp.inf))
    end, step = repeat_while(turn, first, no_step, wanted)
    return step.base + step.change, end.converged
