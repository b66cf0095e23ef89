"""An order alpha(t). With n the order rounded up, the density is G = y^(n), and the equation is

    I^(n - alpha(t)) G = f(t, y, ...).

So y is that of Caputo's equation of order n, and only the left side is new. Each node has its own
order, and so its own row of weights. Both sides carry the factor 1 + n - alpha(t), for the reason
that `_kinds/variable_order.py` gives.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation
from .._support.arrays import einsum
from .._support.derivatives import constant, differentiable_if
from .._whole_span import Iterate, MeshEquations, MovingWeights, Term, for_each_panel

_SAMPLES = 64


class VariableDerivative(Term):
    """It fills the kind's extra channel, which f does not read."""

    is_left_side = True

    def tables(self, equations: MeshEquations) -> Array:
        weights = for_each_panel(equations.mesh, lambda panel, _: _weights(equations, panel))
        return jnp.moveaxis(weights, 0, 2).reshape(*weights.shape[1:3], -1)

    def matrix(self, tables: Array) -> Array:
        return tables

    def value(self, equations: MeshEquations, x: Iterate, tables: Array | None) -> Array:
        problem = equations.problem
        if tables is not None:
            return problem.with_parameters(_applied(tables, x.density).reshape(x.density.shape))

        alive = jnp.bool(True) if equations.alive is None else equations.alive
        equations, density = differentiable_if(alive, (equations, x.density))

        def on_panel(panel: Array, _: Array | None) -> Array:
            return _applied(_weights(equations, panel), density)

        values = for_each_panel(equations.mesh, on_panel).swapaxes(0, 1)
        return problem.with_parameters(jnp.where(alive, values, 0))

    def order(self, equation: Equation) -> Array:
        """Of the whole equation, as that of a left side is: the least on the span."""
        fractions = (jnp.arange(_SAMPLES, dtype=equation.alpha.dtype) + 0.5) / _SAMPLES
        return constant(jax.vmap(equation.kind.order)(equation.times(fractions)).min(axis=0))


def _weights(equations: MeshEquations, panel: Array) -> Array:
    """For the targets in this panel, with axes (component or 1, source, target)."""
    equation = equations.equation
    mesh = equations.mesh
    places = mesh.table(lambda family: family.nodes)
    rest = jax.vmap(equation.kind.rest, out_axes=1)(equations.times_in(panel, places))
    rest = rest[: equations.problem.states]
    starts = jnp.full_like(places, mesh.edges[panel])
    weights = MovingWeights.of(mesh, rest, starts, mesh.widths[panel] * places).matrix()
    return weights * ((1 + rest) * equation.length**rest)[:, None]


def _applied(weights: Array, density: Array) -> Array:
    flat = density.reshape(len(density), -1)
    if len(weights) == 1:
        return einsum("as,st->at", flat, weights[0])
    return einsum("as,ast->at", flat, weights)
