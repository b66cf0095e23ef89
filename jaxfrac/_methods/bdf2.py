"""Lubich's fractional BDF2 (1986), with starting weights.

The starting weights make the convolution exact for F = 1, F = t, and the first powers between them
that the solution brings into F.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, pad_time, power
from .._support.derivatives import forward_mode
from .._support.linalg import solve
from .._volterra import Equation
from .lubich import convolution_weights, missed_integrals
from .uniform import Quadrature, UniformMethod


@dataclasses.dataclass(frozen=True)
class BDF2(UniformMethod):
    """The implicit second-order backward differentiation formula on `steps` equal steps.

    Its error is O(h^2) for every order, and it damps stiff components. It is the default.
    """

    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        count = self.steps + 1
        exponents, used = _fractional_exponents(equation, self.steps)
        powers = jnp.concatenate([jnp.arange(2, dtype=order.dtype), exponents])[:, None]
        lag = forward_mode(functools.partial(convolution_weights, count=count))(order)
        missed = forward_mode(functools.partial(missed_integrals, count=count))(
            order[..., None], powers
        )
        inverse = _inverse_vandermonde(exponents, used)
        columns = [
            pad_time(lag[..., : count - j], j, 0)
            + sum(inverse[j, k] * missed[..., k, :] for k in range(len(inverse)))
            for j in range(len(inverse))
        ]
        return Quadrature(jnp.stack(columns, axis=-2), lag)


def _fractional_exponents(equation: Equation, steps: int) -> tuple[Array, Array]:
    """The smallest powers of t below 1 that F can hold, and which of these slots are in use.

    The textbook set has every such power, and its Vandermonde matrix turns singular at small
    orders. A few slots, kept apart from each other and from 1, stay well conditioned and let the
    orders be traced.
    """
    slots, gap = (3, 0.03) if epsilon(equation.alpha) < 1e-10 else (2, 0.1)
    slots = 0 if equation.smooth else min(slots, steps - 1)
    from_slope = jnp.where(equation.lower_orders < 1, 1 - equation.lower_orders, 1)
    generators = jnp.concatenate([equation.integral_orders.ravel(), from_slope])
    chosen = jnp.zeros(1, generators.dtype)
    for _ in range(slots):
        # From each power so far, take just enough multiples of each generator to clear the gap.
        multiples = jnp.ceil((chosen[-1] + gap - chosen[:, None]) / generators)
        reached = (chosen[:, None] + multiples * generators).ravel()
        chosen = jnp.append(chosen, reached[jnp.argmin(reached)])
    used = chosen[1:] < 1 - gap
    return jnp.where(used, chosen[1:], 0.5), used


def _inverse_vandermonde(exponents: Array, used: Array) -> Array:
    """Maps what each power misses to a weight at each starting node. Unused slots get none."""
    if not len(used):
        return jnp.array([[1, -1], [0, 1]], exponents.dtype)
    nodes = jnp.arange(len(used) + 2, dtype=exponents.dtype)
    matrix = jnp.vstack([jnp.ones_like(nodes), nodes, power(nodes, exponents[:, None])])
    active = jnp.concatenate([jnp.ones(2, bool), used])
    identity = jnp.eye(len(nodes), dtype=nodes.dtype)
    return solve(jnp.where(active[:, None] & active, matrix, identity), identity * active)
