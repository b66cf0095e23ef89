"""An approximate inverse of a panel's matrix I - J W, from solves of the state's size.

Take one J for the whole panel, and let W = V diag(w) V^-1 act along the nodes. Then

    (I - J W)^-1 = V diag((I - w_k J)^-1) V^-1,

and one system serves each conjugate pair, as in RADAU5 (Hairer and Wanner). V has a condition of
up to 1e9, so this is good to about 1e-6 at best. A GPU has no general eigensolver, so V comes from
a table over the order. Where the orders differ, V is that of their mean.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from .._discretisation import Block, Coupling, on_another_branch, radau_points, to_legendre
from .._support.arrays import einsum, gamma
from .._support.derivatives import linearize
from . import band

_TABLE_STEP = 0.005
_HIGHEST_ORDER = 4


class _Modes(NamedTuple):
    """Of W on a panel of width 1: one of each conjugate pair, padded to the same number."""

    log_times: Any  # log(w) / order
    analysis: Any  # the rows of V^-1
    synthesis: Any  # the columns of V, doubled for a pair


@dataclasses.dataclass
class Splitting:
    coupling: Coupling
    analysis: Array
    synthesis: Array
    factors: Any
    diagonal: Array  # the diagonal blocks of df/du, with axes (block, row, channel, column)

    @classmethod
    def of(
        cls, coupling: Coupling, block: Block, states: Array, transpose: bool = False
    ) -> "Splitting":
        """With df/du from the middle node."""
        middle = len(block.times) // 2
        dtype = states.dtype
        _, linear = linearize(lambda u: block.field(block.times[middle], u), states[..., middle])

        def of_channel(chosen: Array) -> Array:
            return band.band_of(coupling, lambda v: linear(chosen[:, None] * v), dtype)

        jacobian = jax.vmap(of_channel)(jnp.eye(len(states), dtype=dtype))
        modes, shifts = _shifts(block.weights)
        shifts = jnp.broadcast_to(shifts, (len(shifts), *states.shape[:2]))
        sides = jacobian.shape[1]
        is_middle = (np.arange(sides) == sides // 2)[:, None, None, None]
        identity = jnp.eye(coupling.block, dtype=dtype) * is_middle

        def factor(shift: Array) -> Any:
            columns = band.by_side(band.in_blocks(coupling, shift), sides)[..., None, :]
            matrix = identity - (jacobian * columns).sum(axis=0)
            return band.factor(band.transposed(matrix) if transpose else matrix)

        pair = (modes.synthesis, modes.analysis) if transpose else modes[1:]
        diagonal = jacobian[:, sides // 2].transpose(1, 2, 0, 3)
        return cls(coupling, pair[0], pair[1], jax.vmap(factor)(shifts), diagonal)

    def __call__(self, right: Array) -> Array:
        """`right` has the axes (component, node)."""
        parts = (einsum("ki,ai->ka", x, right) for x in (self.analysis.real, self.analysis.imag))
        modes = band.in_blocks(self.coupling, jax.lax.complex(*parts))
        solved = band.from_blocks(self.coupling, jax.vmap(band.solve)(self.factors, modes))
        return einsum("ka,ki->ai", solved.real, self.synthesis.real) - einsum(
            "ka,ki->ai", solved.imag, self.synthesis.imag
        )

    def is_on_another_branch(self, growth_weight: Array) -> Array:
        """As `on_another_branch`, by the diagonal blocks alone."""
        weight = growth_weight[len(growth_weight) // 2, 0]
        weight = jnp.broadcast_to(weight, (len(weight), len(self.coupling.order)))
        by_block = band.in_blocks(self.coupling, weight).swapaxes(0, 1)[:, None]
        return on_another_branch(self.diagonal, by_block)


def _shifts(weights: Array) -> tuple[_Modes, Array]:
    """The modes, and each w with axes (mode, channel, component or 1).

    The integral of 1 is scale * x^order / Gamma(order + 1), which shows both in any weights.
    """
    degree = weights.shape[-1]
    of_one = weights.sum(axis=-1)
    first = of_one[..., 0]
    last = of_one[..., -1]
    usable = (first > 0) & (last > 0)
    order = jnp.log(jnp.where(usable, first / last, 0.5)) / float(np.log(_nodes(degree)[0]))
    order = jnp.clip(order, _TABLE_STEP, _HIGHEST_ORDER)
    row = jnp.round(order[0].mean() / _TABLE_STEP).astype(jnp.int32) - 1
    complex_type = np.result_type(weights.dtype, np.complex64)
    modes = _Modes(*(jnp.asarray(x.astype(complex_type))[row] for x in _table(degree)))
    scale = jnp.where(usable, last * gamma(order + 1), 0)
    return modes, scale * jnp.exp(modes.log_times[:, None, None] * order)


def _nodes(degree: int) -> np.ndarray:
    return (radau_points(degree) + 1) / 2


@functools.cache
def _table(degree: int) -> _Modes:
    orders = _TABLE_STEP * np.arange(1, round(_HIGHEST_ORDER / _TABLE_STEP) + 1)
    values, vectors = np.linalg.eig(_own_weights(degree, orders))
    kept = np.argsort(-values.imag, axis=-1)[:, : (values.imag >= 0).sum(axis=-1).max()]
    values = np.take_along_axis(values, kept, axis=1).astype(complex)
    rows, columns = (
        np.take_along_axis(x, kept[..., None], axis=1) for x in (np.linalg.inv(vectors), vectors.mT)
    )
    copies = 1 + np.sign(values.imag)
    return _Modes(np.log(values) / orders[:, None], rows, columns * copies[..., None])


def _own_weights(degree: int, orders: np.ndarray) -> np.ndarray:
    """W for each order, in NumPy. `Family.own_weights` explains the formula."""
    nodes = _nodes(degree)
    k = np.arange(1, degree)
    orders = orders[:, None]
    moments = np.c_[np.ones_like(orders), np.cumprod((k - orders) / (k + orders), axis=1)]
    to_series = to_legendre(2 * nodes - 1)
    stretched = np.polynomial.legendre.legvander(2 * np.outer(nodes, nodes) - 1, degree - 1)
    means = np.einsum("ok,kx,ixj->oij", moments, to_series, stretched @ to_series, optimize=True)
    return means * (nodes**orders / scipy.special.gamma(orders + 1))[..., None]
