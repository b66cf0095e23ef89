"""Evaluate a solution, or a fractional derivative or integral of it, at any times."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._panels import Interpolant
from .._support.arrays import within_span
from .._support.derivatives import differentiable_if
from .._support.layout import Layout
from .._support.programs import compiled
from .._support.status import has_derivative
from .._volterra import Mesh, PanelMesh, Values
from .panel_values import PanelValues

Kind = Literal["value", "derivative", "integral"]
_WEIGHTS_AT_ONCE = 2**21


class Dense(eqx.Module):
    """What that takes. On panels it leaves out `t` and `y`, whose lengths would compile again."""

    status: Array
    alpha: Array
    y0: Any
    dy0: Any
    higher: tuple[Array, ...]
    on_grid: tuple[Array, Any, Array | None] | None  # t, y and F
    on_panels: PanelValues | None
    mesh: Mesh | None = eqx.field(static=True)

    @property
    def moves(self) -> Array:
        return has_derivative(self.status)

    def span(self) -> tuple[Array, Array]:
        if self.on_panels is not None:
            return self.on_panels.t0, self.on_panels.t1
        assert self.on_grid is not None
        return self.on_grid[0][..., 0], self.on_grid[0][..., -1]

    def interpolant(self) -> Interpolant:
        layout, (t0, t1) = Layout.of(self.y0), self.span()
        initial = layout.flatten(self.y0), layout.flatten(self.dy0), *self.higher
        if (own := self.on_panels) is not None:
            return Interpolant.on_panels(own.curve(self.alpha, initial[0]), t0, initial, own.rates)
        assert self.on_grid is not None and self.mesh is not None
        y, rates = layout.flatten(self.on_grid[1], leading=1).T, self.on_grid[2]
        if rates is None:  # from release 0.1.0, for which no derivative is asked
            rates = y[:, 1:] if isinstance(self.mesh, PanelMesh) else y
        return Interpolant.on_grid(self.mesh, t0, t1 - t0, self.alpha, Values(y, initial, rates))


@compiled
def evaluate(dense: Dense, times: Array, kind: Kind, order: Array) -> Any:
    def of_member(member: Dense) -> Any:
        (start, end), y = member.span(), member.interpolant()
        reached = end if member.on_panels is None else member.on_panels.reached
        in_range = (order > 0) & ((order <= member.alpha.min()) | (kind != "derivative"))
        own_order = jnp.where(in_range, differentiable_if(member.moves, order), 1)

        def at(t: Array) -> Array:
            inside = within_span(t, start, end) & within_span(t, start, reached) & in_range
            t = jnp.where(inside, differentiable_if(member.moves, t), start)
            result = y.value(t) if kind == "value" else getattr(y, kind)(t, own_order)
            return differentiable_if(member.moves, jnp.where(inside, result, jnp.nan))

        # An integral has a weight for every node at every time.
        at_once = times.size if kind == "value" else _WEIGHTS_AT_ONCE // y.rates.size + 1
        if times.size <= at_once:
            flat = jax.vmap(at)(times.ravel())
        else:
            flat = jax.lax.map(at, times.ravel(), batch_size=at_once)
        return Layout.of(member.y0).unflatten(flat.reshape(*times.shape, len(y.initial[0])))

    of_batch = of_member
    for _ in range(dense.status.ndim):
        of_batch = jax.vmap(of_batch)
    return of_batch(dense)
