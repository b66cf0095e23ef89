"""An order that depends on the time. With n the order rounded up and G = y^(n),

    I^(n - alpha(t)) G = f(t, y),        y = (Taylor polynomial) + I^n G.

The history is that of G, and the same for every order: only its weights change from node to node.
On a panel the first equation is linear in G, so eliminating G leaves a block of the usual form. G
itself is a second channel.

The rates are f times 1 + n - alpha(t). That cancels at the nodes, and lets all that looks for a
jump or a kink of f find those of the order too.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Block, Equation, Field, Initial, Trajectory
from .._panels import History, Kernel, Panel, PanelScheme, Resolution, Unknowns, Width
from .._support.arrays import einsum
from .._support.linalg import solve
from .base import Kind

_LEAST_ORDER = 0.01  # by which a mesh is steered


class VariableOrder(Kind):
    """`order` gives one for each component or one for all, and `whole` rounds it up."""

    order: Callable[[Array], Array]
    whole: Array
    feature = "a variable order"
    extra_channels = 1
    is_only_marched = True

    def rest(self, t: Array) -> Array:
        """n - alpha(t), or NaN where the order has left its range."""
        rest = self.whole - self.order(t)
        return jnp.where((rest >= 0) & (rest <= 1), rest, jnp.nan)

    def field(self, field: Field) -> Field:
        return _Marked(field, self)

    def scheme(self, caputo: PanelScheme) -> PanelScheme:
        return _VariableScheme(*caputo.parts())

    def effects(self, equation: Equation, times: Array) -> Array:
        return jax.vmap(self.order)(times).ravel() / len(times)

    def integrand(self, solved: Unknowns) -> Array:
        return solved.states[:, 1]

    def stored(self) -> None:
        """y solves Caputo's equation of order n, with G for F."""


class _Marked(eqx.Module):
    field: Field
    kind: VariableOrder

    def __call__(self, t: Array, states: Array) -> Array:
        return (1 + self.kind.rest(t)) * self.field(t, jnp.concatenate([states[:1], states[2:]]))


class _VariableScheme(PanelScheme):
    @property
    def starting_order(self) -> Array:
        t0 = self.equation.t0
        return self.orders(Panel(t0, 0 * t0, 0 * t0)).min()

    def orders(self, panel: Panel) -> Array:
        order = self.equation.kind.order(self.times(panel, jnp.full((), 0.5, self.dtype)))
        return self.equation.with_all_channels(jnp.maximum(order, _LEAST_ORDER)[None])

    def open(
        self, panel: Panel, initial: Initial, history: History
    ) -> tuple[Block, Callable[[Trajectory], History]]:
        points = self.points
        history = history.in_unit(self.unit(panel))
        width = Width.of(panel.width / history.unit)
        rest = jax.vmap(self.equation.kind.rest)(self.times(panel, points.nodes(self.dtype)))
        # Each node is a channel of its own order, and is read at that node alone.
        kernel = Kernel.of(rest[..., None], Resolution.of(self.dtype).rates(points.degree))
        past = jnp.diagonal(history.integrals(kernel, points, width), axis1=0, axis2=2)
        rows = points.pick(lambda family: family.own_weights(rest[..., None]))
        matrix = jnp.diagonal(rows, axis1=0, axis2=2).mT
        identity = jnp.eye(points.degree, dtype=self.dtype)
        inverse = jax.vmap(solve, (0, None))(matrix, identity) * panel.width ** -rest.T[:, None]

        known = -(inverse * past[:, None]).sum(axis=-1)
        weights = inverse / (1 + rest.T[:, None])
        to_y = self.weights(panel)[0]
        y = (self.taylor_terms(panel, initial) + self.past(panel, width, history))[0]
        known = jnp.stack([y + (to_y * known[:, None]).sum(axis=-1), known])
        weights = jnp.stack([einsum("aik,akj->aij", to_y, weights), weights])
        block = self.block(panel, known, weights)
        return block, lambda solved: history.after(points, width, solved.states[1])
