"""The next guess for several free values: a damped Newton or Broyden step from the best shot."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.arrays import all_finite, einsum, epsilon, norm
from .._support.linalg import inverse, least_squares, solve
from .shots import MAX_OUTWARD, Proposal, Record, Shot, Start

_LEAST_DAMPING = 1e-7


class Model(NamedTuple):
    """The linear model of the residual at the best shot."""

    jacobian: Array
    exact: Array  # False once Broyden's updates have changed it
    damping: Array
    last_exact: Array  # since those updates can tie components that have nothing in common
    has_formula: Array  # the latest shot is the best, and `jacobian` is the rule's own

    @classmethod
    def empty(cls, like: Array) -> "Model":
        zeros = jnp.zeros(2 * like.shape, like.dtype)
        return cls(zeros, jnp.bool(False), jnp.ones((), like.dtype), zeros, jnp.bool(False))


def update(
    model: Model, old: Shot, best: Shot, exact_if: Callable[[Array, Array], Array], broyden: bool
) -> Model:
    """The model after a shot that moved the best one from `old` to `best`, or left it.

    `exact_if(needed, otherwise)` gives the exact Jacobian at the best shot where it is needed.
    """
    step = best.free - old.free
    change = best.residual - old.residual
    moved = best.usable & (~old.usable | (step != 0).any())
    updated = broyden_update(model.jacobian, step, change)
    on_course = old.usable & (abs(best.residual).max() < 0.7 * abs(old.residual).max()) & broyden

    # A rejected step blames an approximate Jacobian first, and its own length only after that.
    refresh = best.usable & jnp.where(moved, ~on_course, ~model.exact)
    jacobian = exact_if(refresh, jnp.where(moved, updated, model.jacobian))
    shorter = jnp.where(model.exact, model.damping / 4, model.damping)
    damping = jnp.where(moved, jnp.minimum(4 * model.damping, 1), shorter)
    last_exact = jnp.where(refresh, jacobian, model.last_exact)
    # Broyden's method takes an exact Jacobian only at its start.
    has_formula = moved & ~(refresh & old.usable & broyden)
    return Model(jacobian, refresh | (model.exact & ~moved), damping, last_exact, has_formula)


def broyden_update(jacobian: Array, step: Array, change: Array) -> Array:
    """The nearest matrix that takes `step` to `change`."""
    mismatch = change - einsum("ab,b->a", jacobian, step)
    return jacobian + jnp.outer(mismatch / norm(step), step / norm(step))


def propose(model: Model, record: Record, best: Shot, start: Start) -> Proposal:
    newton = -solve(model.jacobian, best.residual)
    step = jnp.where(all_finite(newton), newton, -least_squares(model.jacobian, best.residual))
    share = start.longest_step(best.free, best) / abs(step).max()
    # From y = 0 no size is known, and a step must be long enough to show in the residual.
    is_zero = (best.free_scale == 0).all()
    share = jnp.clip(share, is_zero * epsilon(step) ** 0.5, 1)
    step *= share
    is_whole_step = all_finite(newton) & (share == 1) & (model.damping == 1)
    damped = best.free + model.damping * step
    least_damping = jnp.where(best.near_rounding, 0.1, _LEAST_DAMPING)
    stalled = (model.damping < least_damping) | ~all_finite(damped)
    return Proposal(
        jnp.where(best.usable, damped, start.blind_guess(record.shots)),
        jnp.where(best.usable, stalled, record.shots >= MAX_OUTWARD),
        overruled=~(model.has_formula & is_whole_step),
    )


def is_singular(jacobian: Array) -> Array:
    """To rounding, whatever the units of the conditions and the free values (Bauer, 1963)."""
    condition = abs(inverse(jacobian) * jacobian.T).sum(axis=1).max()
    return all_finite(jacobian) & ~(condition < 1 / (16 * epsilon(jacobian)))
