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
from jax import Array, lax

from .._support.arrays import Tree, all_finite
from .._support.batching import custom_vmap
from .._support.derivatives import constant, differentiable_if
from .._support.stand_ins import own_or_borrowed
from .equation import Equation, Field

# To cut a member off from an array of f is to give it a copy. Larger arrays stay shared.
_MOST_COPIED = 256


def equation_or_trivial(success: Array, equation: Equation) -> Equation:
    if (equation.kind or equation.delays or equation.event) is not None:
        # Their numbers have no harmless stand-ins, so the member is cut off from all it shares.
        rest = differentiable_if(success, dataclasses.replace(equation, field=None))  # type: ignore[arg-type]
        equation = dataclasses.replace(rest, field=equation.field)
    return zero_unless(success, _harmless_unless(success, equation))


def with_finite_weights(equation: Equation, lowest_order: int) -> tuple[Equation, Array]:
    """The equation, with harmless orders and span if its own are not sound, and whether they are.

    That is known before any solve, so the solve and its derivative can share their weights.
    """
    orders = equation.positive_orders, equation.lower_orders
    alpha, lower, length = constant((*orders, equation.length))
    sound = ((alpha > lowest_order) & (alpha <= 4)).all() & (
        (lower > 0) & (lower < alpha.min())
    ).all()
    sound &= (length > 0) & jnp.isfinite(length ** alpha.max())
    return _harmless_unless(sound, equation), sound


def zero_unless(success: Array, equation: Equation) -> Equation:
    field = equation.field
    if not any(map(_is_large, jax.tree.leaves(field))):
        field = differentiable_if(success, field)
    return dataclasses.replace(equation, field=_ZeroUnless(field, success))


def _is_large(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) and leaf.size > _MOST_COPIED


def _harmless_unless(sound: Array, equation: Equation) -> Equation:
    """Orders and a span that a sound member shares stay as they are."""

    def replaced(values: tuple[Array, Array], harmless: tuple[float, float]) -> list[Array]:
        # Only the batching of the second argument matters, so any scalar made from them does.
        kept = _any_sharing(sound, all_finite(values))
        # Without the barrier XLA compiles this choice again wherever a value is used.
        pairs = zip(values, harmless, strict=True)
        return [lax.optimization_barrier(jnp.where(kept, *pair)) for pair in pairs]

    alpha, lower_orders = replaced((equation.alpha, equation.lower_orders), (1.5, 0.5))
    t0, t1 = replaced((equation.t0, equation.t1), (0, 1))
    return dataclasses.replace(equation, alpha=alpha, lower_orders=lower_orders, t0=t0, t1=t1)


def data_or_zero(success: Array, data: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.where(success, x, 0), data)


class _ZeroUnless(eqx.Module):
    """`field` while `on`. Otherwise zero, and no derivative of any order gets in or out."""

    field: Field
    on: Array

    def __call__(self, t: Array, states: Array) -> Array:
        # NaN tells a field that must not be called at made-up states to do nothing.
        field = self.field
        states = jnp.where(self.on, states, jnp.nan)
        if any(map(_is_large, jax.tree.leaves(field))):
            # At a sound member's inputs the derivatives are finite, so the zero below holds.
            field, t, states = own_or_borrowed(self.on, (field, t, states))
            large, small = eqx.partition(field, _is_large)
            field = eqx.combine(large, differentiable_if(self.on, small))
        return jnp.where(self.on, field(differentiable_if(self.on, t), states), 0)


@custom_vmap
def _any_sharing(flag: Array, value: Array) -> Array:
    """Whether `flag` holds for any member of those enclosing `vmap`s that do not map `value`."""
    return flag


@_any_sharing.def_vmap
def _any_sharing_in_batch(size: int, batched: Any, flag: Array, value: Array) -> tuple[Array, bool]:
    flags = flag if batched[0] else jnp.broadcast_to(flag, (size, *flag.shape))
    return _any_sharing(flags if batched[1] else flags.any(axis=0), value), batched[1]
