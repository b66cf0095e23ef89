"""The equations of the fine mesh, linearised at their solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._boundary import Boundary
from .._support.arrays import epsilon
from .._support.derivatives import constant, differentiable_if, directional
from .._support.krylov import krylov
from .._support.loops import any_member, while_loop
from .._volterra import Equation, Initial, data_or_zero
from .equations import Equations, Integrals, NodalValues

_ITERATIONS = 192
# Rounding can stall an iteration. A further round solves for its residual, which is much smaller.
_ROUNDS = 4
# In units of rtol: what a round aims at, what needs no further round, and what will do in the end.
_AIM, _GOOD, _ENOUGH = 1 / 128, 1, 16

Inputs = tuple[Equation, Initial | Boundary]
Product = Callable[[Array], Array]


class Point(NamedTuple):
    """What a solve leaves for its derivative. `in_order` is d(`integrals`) / d(order)."""

    equations: Equations
    integrals: Integrals
    in_order: Integrals
    sizes: Array
    rtol: Array
    success: Array


def order_derivative(equations: Equations, x: Array) -> Integrals:
    """As plain data, it spares reverse mode the transpose of the weights."""

    def integrals(shift: Array) -> Integrals:
        shifted = dataclasses.replace(equations.equation, alpha=equations.equation.alpha + shift)
        return Equations.on(equations.level, shifted, equations.conditions, None).integrals(
            equations.split(x)[1]
        )

    zero = jnp.zeros((), x.dtype)
    return jax.jvp(integrals, (zero,), (zero + 1,))[1]


class _Gated(Equations):
    """Unless `alive`, the initial values are zero, and no derivative passes the conditions."""

    alive: Array = dataclasses.field(kw_only=True)

    def initial_values(self, free: Array) -> Initial:
        return data_or_zero(self.alive, super().initial_values(differentiable_if(self.alive, free)))

    def residual(self, *given: Any) -> Array:
        return data_or_zero(self.alive, super().residual(*differentiable_if(self.alive, given)))


class Linearised:
    """The equations at their solution `x`."""

    def __init__(self, inputs: Inputs, point: Point, x: Array) -> None:
        self.inputs, self.point, self.x = inputs, point, x
        self.equations = self.moved(inputs)
        self.scales = constant(self.equations.scales(point.sizes))
        (_, self.values), self.pointwise = jax.linearize(self.equations.defect, x, point.integrals)

    def moved(self, inputs: Inputs) -> Equations:
        """With the weights as they were."""
        old = self.point.equations
        return _Gated(*inputs, old.chord, old.weights, old.slope_weights, alive=self.point.success)

    def product(self, step: Array) -> tuple[Array, NodalValues]:
        """The change of the defect and of the values, for a `step` in x."""
        return self.pointwise(step, self.equations.integrals(self.equations.split(step)[1]))

    def forcing(self, change: Inputs) -> tuple[Array, NodalValues]:
        """The same for a `change` of the inputs."""
        point = self.inputs, self.point.integrals
        direction = change, self._change_of_integrals(change[0])
        return directional(
            lambda moved: self.moved(moved[0]).defect(self.x, moved[1]), point, direction
        )

    def respond(self, change: Inputs, trial: bool = False) -> tuple[Array, NodalValues]:
        """How x and the values follow a `change` of the inputs.

        The status rests on a `trial` in one direction. That gets one round of iterations, so that
        the rest are in reserve for the directions that the user asks for.
        """
        defect, moved = self.forcing(change)
        step = self._solve(-defect, trial)
        return step, jax.tree.map(jnp.add, moved, self.product(step)[1])

    def _change_of_integrals(self, change: Equation) -> Any:
        equation, terms = self.inputs[0], []
        if change.alpha is not None or change.lower_orders is not None:
            d_orders = directional(lambda moved: moved.integral_orders, equation, change)
            terms.append(self.point.in_order.times(d_orders, d_orders))
        if change.t0 is not None or change.t1 is not None:
            stretch = directional(lambda moved: moved.length, equation, change) / equation.length
            orders = equation.integral_orders
            terms.append(self.point.integrals.times(orders * stretch, (orders - 1) * stretch))
        if not terms:
            return jax.tree.map(lambda _: None, self.point.integrals)
        return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *terms)

    def _solve(self, right: Array, trial: bool) -> Array:
        """In either mode, to any order. A solve that fails gives NaN."""
        rtol, wanted = constant(self.point.rtol), self.point.success
        aim = jnp.maximum(_AIM * rtol, 16 * epsilon(rtol))
        enough = jnp.minimum(_ENOUGH * rtol, 0.1)
        good = jnp.minimum(jnp.maximum(_GOOD * rtol, aim), enough)

        def once(product: Product, right: Array) -> Array:
            scales = _normalised(self.scales, right)
            x, left = krylov(product, right, scales, 0, aim, _ITERATIONS, wanted)
            return jnp.where(wanted & ~(left <= enough), jnp.nan, x)

        def in_rounds(weights: Array, product: Product, right: Array) -> Array:
            scales = _normalised(weights, right)

            def refine(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                x, left, number = now
                residual, needed = right - product(x), wanted & (left > good)
                step, part = krylov(product, residual, scales, 0, aim / left, _ITERATIONS, needed)
                return x + step, jnp.where(needed, left * part, left), number + 1

            x, left, _ = while_loop(
                lambda now: any_member(wanted & (now[1] > good) & (now[2] < _ROUNDS)),
                refine,
                (jnp.zeros_like(right), jnp.ones((), right.dtype), jnp.int32(0)),
            )
            return jnp.where(wanted & ~(left <= enough), jnp.nan, x)

        # The adjoint is small near t0 by itself. Scaling it up there would only show rounding.
        even = constant(self.equations.scales(self.point.sizes, graded=False))
        forward = once if trial else functools.partial(in_rounds, self.scales)
        # Inside `shard_map`, JAX mistypes the constants of a linear solve unless a jit holds them.
        return lax.custom_linear_solve(
            jax.jit(lambda step: self.product(step)[0]),
            right,
            lambda product, b: jax.jit(functools.partial(forward, product))(b),
            lambda product, b: jax.jit(functools.partial(in_rounds, 1 / even, product))(b),
        )


def _normalised(scales: Array, right: Array) -> Array:
    """`scales`, such that `right` has size 1. A derivative may be too small to be squared."""
    size = abs(right * scales).sum()
    return scales / jnp.where(size > 0, size, 1)
