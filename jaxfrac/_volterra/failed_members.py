"""Keep a failed member of a batch out of the derivatives of the others.

Its NaN would reach every input that it shares with them. Cutting it off at those inputs would give
each member its own copy of the orders, and so its own weights, at many times the cost. So it is
differentiated as the trivial problem, D^alpha y = 0 with zero data, in which nothing is NaN.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from .._support.arrays import Tree, all_finite
from .._support.derivatives import differentiable_if
from .equation import Equation, Field


def equation_or_trivial(success: Array, equation: Equation) -> Equation:
    """Orders and a span that a successful member shares are sound, and stay as they are."""
    orders, span = (equation.alpha, equation.lower_orders), (equation.t0, equation.t1)
    # Only the batching of the second argument matters, so any scalar made from those inputs does.
    sound_orders = _any_sharing(success, all_finite(orders))
    sound_span = _any_sharing(success, all_finite(orders, span))
    return dataclasses.replace(
        equation,
        field=_ZeroUnless(differentiable_if(success, equation.field), success),
        alpha=jnp.where(sound_orders, equation.alpha, 1.5),
        lower_orders=jnp.where(sound_orders, equation.lower_orders, 0.5),
        t0=jnp.where(sound_span, equation.t0, 0),
        t1=jnp.where(sound_span, equation.t1, 1),
    )


def data_or_zero(success: Array, data: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.where(success, x, 0), data)


class _ZeroUnless(eqx.Module):
    """`field` while `on`. Otherwise zero, and no derivative of any order gets in or out."""

    field: Field
    on: Array

    def __call__(self, t: Array, states: Array) -> Array:
        return jnp.where(self.on, self.field(*differentiable_if(self.on, (t, states))), 0)


@custom_vmap
def _any_sharing(flag: Array, value: Array) -> Array:
    """Whether `flag` holds for any member of those enclosing `vmap`s that do not map `value`."""
    return flag


@_any_sharing.def_vmap
def _any_sharing_in_batch(size: int, batched: Any, flag: Array, value: Array) -> tuple[Array, bool]:
    flags = flag if batched[0] else jnp.broadcast_to(flag, (size, *flag.shape))
    return _any_sharing(flags if batched[1] else flags.any(axis=0), value), batched[1]
