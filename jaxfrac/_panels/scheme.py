"""An equation on panels of any width: each panel is a block, and `History` joins them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._discretisation import Block, Equation, Field, Initial, Trajectory
from .._large import make_block
from .._support.arrays import epsilon
from .._support.derivatives import forward_mode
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

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(self.states, self.rates)

    def plus(self, step: "Unknowns", amount: Array | float = 1) -> "Unknowns":
        return jax.tree.map(lambda old, change: old + amount * change, self, step)


class _Scaled(eqx.Module):
    field: Field
    factor: Array
    pull: Array | None

    def __call__(self, t: Array, states: Array) -> Array:
        rates = self.factor * self.field(t, states)
        return rates if self.pull is None else rates + self.pull * states[0]


class PanelScheme(eqx.Module):
    """An equation with its weights, which serve every mesh.

    This one has Caputo's Taylor terms and kernel. The other kinds of derivative subclass it.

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
        scheme = cls(equation, points, kernel, own, jnp.full((), 2, order.dtype))
        return scheme if equation.kind is None else equation.kind.scheme(scheme)

    def parts(self) -> tuple[Equation, Points, Kernel, Array, Array]:
        """The fields, for a subclass that extends them."""
        return self.equation, self.points, self.kernel, self.own_weights, self.margin

    @property
    def dtype(self) -> np.dtype:
        return self.margin.dtype

    @property
    def memory_span(self) -> Array:
        """The longest time over which F is remembered."""
        return self.equation.length

    @property
    def starting_order(self) -> Array | None:
        """The power of its width as which the first panel's error falls, if below 2 alpha."""
        return None

    @property
    def own_channel(self) -> int:
        """The one that f reads as y."""
        return 0

    def orders(self, panel: Panel) -> Array:
        """How each channel follows F on this panel, with axes (channel, component or 1)."""
        return self.equation.with_all_channels(self.kernel.order[..., 0])

    def response(self, panel: Panel, memory: Array, duration: Array) -> Array:
        """About the most that a change of 1 in F for this `duration` does to the first channel."""
        alpha = self.orders(panel)[0]
        brief = jnp.minimum(duration, memory) ** jnp.minimum(alpha, 1)
        return brief * memory ** (jnp.maximum(alpha, 1) - 1)

    def scaled(self, factor: Array, pull: Array | None = None) -> "PanelScheme":
        """The scheme of D^alpha y = factor * f + pull * y."""
        field = _Scaled(self.equation.field, factor, pull)
        return dataclasses.replace(self, equation=dataclasses.replace(self.equation, field=field))

    def empty_history(self, *leading: int) -> History:
        return History.empty((*leading, self.equation.components), self.points.degree, self.dtype)

    def blank(self, free: Array, capacity: int) -> Unknowns:
        shape = capacity, self.equation.channels, self.equation.components, self.points.degree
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

    def weights(self, panel: Panel) -> Array:
        """Of a panel in itself."""
        return self.own_weights * (panel.width**self.kernel.order)[..., None]

    def block(self, panel: Panel, known: Array, weights: Array | None = None) -> Block:
        times = self.times(panel, self.points.nodes(self.dtype))
        weights = self.weights(panel) if weights is None else weights
        return make_block(self.equation, times, known, weights, np.ones(self.points.degree, bool))

    def unit(self, panel: Panel) -> Array:
        return unit_for(*lax.stop_gradient((self.elapsed(panel, 1.0), self.equation.length)))

    def past(self, panel: Panel, width: Width, history: History) -> Array:
        """The share of the states on `panel` of a history that is in its unit."""
        return history.integrals(self.kernel, self.points, width)

    def after(self, panel: Panel, width: Width, history: History, rates: Array) -> History:
        return history.after(self.points, width, rates)

    def enter(self, panel: Panel, history: History) -> tuple[Array, Callable[[Array], History]]:
        """The history's share of the states on `panel`, and the next history for given rates."""
        history = history.in_unit(self.unit(panel))
        given = panel, Width.of(panel.width / history.unit), history
        return self.past(*given), functools.partial(self.after, *given)

    def open(
        self, panel: Panel, initial: Initial, history: History
    ) -> tuple[Block, Callable[[Trajectory], History]]:
        """The equations of `panel`, and the next history for their solution."""
        past, after = self.enter(panel, history)
        block = self.block(panel, self.taylor_terms(panel, initial) + past)
        return block, lambda solved: after(solved.rates)
