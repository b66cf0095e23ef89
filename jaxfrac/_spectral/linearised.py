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
from .._volterra import Equation, Initial, data_or_zero
from .equations import Equations, Integrals, NodalValues
from .krylov import krylov

_ITERATIONS = 192
# A linear solve aims at the first times rtol, and will do at the second.
_AIM, _ENOUGH = 1 / 128, 16

Inputs = tuple[Equation, Initial | Boundary]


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

    def respond(self, change: Inputs) -> tuple[Array, NodalValues]:
        """How x and the values follow a `change` of the inputs."""
        defect, moved = self.forcing(change)
        step = self._solve(-defect)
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

    def _solve(self, right: Array) -> Array:
        """In either mode, to any order. A solve that fails gives NaN."""
        rtol, wanted = constant(self.point.rtol), self.point.success
        aim = jnp.maximum(_AIM * rtol, 16 * epsilon(rtol))

        def solver(scales: Array) -> Callable[[Any, Array], Array]:
            def solve(product: Callable[[Array], Array], right: Array) -> Array:
                size = abs(right * scales).sum()  # a derivative may be too small to be squared
                own = scales / jnp.where(size > 0, size, 1)
                x, left = krylov(product, right, own, 0, aim, _ITERATIONS, wanted)
                return jnp.where(wanted & ~(left <= _ENOUGH * rtol), jnp.nan, x)

            return lambda product, right: jax.jit(functools.partial(solve, product))(right)

        # The adjoint is small near t0 by itself. Scaling it up there would only show rounding.
        even = constant(self.equations.scales(self.point.sizes, graded=False))
        solvers = solver(self.scales), solver(1 / even)
        # Inside `shard_map`, JAX mistypes the constants of a linear solve unless a jit holds them.
        return lax.custom_linear_solve(jax.jit(lambda step: self.product(step)[0]), right, *solvers)
