"""An equation on panels of any width: each panel is a block, and `History` joins them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._large import make_block
from .._support.arrays import epsilon
from .._support.derivatives import forward_mode
from .._volterra import Block, Equation, Field, Initial
from .exponentials import Resolution
from .history import History, Kernel, Width, unit_for
from .mesh import Panel
from .points import Points


class Unknowns(NamedTuple):
    """All that a solve determines.

    Attributes:
        free: the initial values that the conditions leave open.
        states: with axes (panel, channel, component, node).
        rates: with axes (panel, component, node).
    """

    free: Array
    states: Array
    rates: Array


class _Scaled(eqx.Module):
    field: Field
    factor: Array
    pull: Array | None

    def __call__(self, t: Array, states: Array) -> Array:
        rates = self.factor * self.field(t, states)
        return rates if self.pull is None else rates + self.pull * states[0]


class PanelScheme(eqx.Module):
    """An equation with its weights, which serve every mesh.

    Attributes:
        own_weights: of a panel of width 1 in itself.
        margin: f is sampled this many roundings inside a panel, so that a jump at an edge gives
            each side its own limit.
    """

    equation: Equation
    points: Points
    kernel: Kernel
    own_weights: Array
    margin: Array

    @classmethod
    def of(cls, equation: Equation, points: Points) -> "PanelScheme":
        order = equation.integral_orders
        rates = Resolution.of(order.dtype).rates(points.degree)
        # Inside a loop, the derivative of each step of these would be a kernel of its own.
        kernel = forward_mode(lambda order: Kernel.of(order, rates))(order)
        own = points.pick(
            lambda family: forward_mode(lambda x: family.own_weights(x[..., 0]))(order[..., None])
        )
        return cls(equation, points, kernel, own, jnp.full((), 2, order.dtype))

    @property
    def dtype(self) -> np.dtype:
        return self.margin.dtype

    def scaled(self, factor: Array, pull: Array | None = None) -> "PanelScheme":
        """The scheme of D^alpha y = factor * f + pull * y."""
        field = _Scaled(self.equation.field, factor, pull)
        return dataclasses.replace(self, equation=dataclasses.replace(self.equation, field=field))

    def empty_history(self, *leading: int) -> History:
        return History.empty((*leading, self.equation.components), self.points.degree, self.dtype)

    def blank(self, free: Array, capacity: int) -> Unknowns:
        shape = capacity, self.kernel.order.shape[0], self.equation.components, self.points.degree
        return Unknowns(
            free, jnp.zeros(shape, self.dtype), jnp.zeros(shape[:1] + shape[2:], self.dtype)
        )

    def elapsed(self, panel: Panel, x: Array | float) -> Array:
        """The time since t0 at the places `x` in a panel."""
        return (panel.anchor - self.equation.t0) + (panel.offset + x * panel.width)

    def times(self, panel: Panel, x: Array) -> Array:
        """Where to sample f for the places `x`."""
        rounding = self.margin * epsilon(x)
        exact = panel.anchor + (panel.offset + x * panel.width)
        end = panel.anchor + (panel.offset + panel.width)
        latest = end - rounding * (abs(panel.anchor) + panel.offset + panel.width)
        inside = jnp.maximum(
            jnp.minimum(exact, latest), panel.anchor + rounding * abs(panel.anchor)
        )
        return exact + lax.stop_gradient(inside - exact)

    def taylor_terms(self, panel: Panel, initial: Initial) -> Array:
        fractions = self.elapsed(panel, self.points.nodes(self.dtype)) / self.equation.length
        return self.equation.taylor_terms(self.equation.slope_response(fractions), initial)

    def block(self, panel: Panel, known: Array) -> Block:
        times = self.times(panel, self.points.nodes(self.dtype))
        weights = self.own_weights * (panel.width**self.kernel.order)[..., None]
        live: Any = np.ones(self.points.degree, bool)
        return make_block(self.equation, times, known, weights, live)

    def unit(self, panel: Panel) -> Array:
        return unit_for(*lax.stop_gradient((self.elapsed(panel, 1.0), self.equation.length)))

    def enter(self, panel: Panel, history: History) -> tuple[Array, Callable[[Array], History]]:
        """The history's share of the states on `panel`, and the next history for given rates."""
        history = history.in_unit(self.unit(panel))
        width = Width.of(panel.width / history.unit)
        past = history.integrals(self.kernel, self.points, width)
        return past, functools.partial(history.after, self.points, width)
