"""Block tridiagonal matrices: find df/du as one, and solve with it in one scan each way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Coupling
from .._support import linalg
from .._support.loops import scan


def in_blocks(coupling: Coupling, x: Array) -> Array:
    """The last axis in the coupling's order, padded with zeros, as (block, place)."""
    padding = [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % coupling.block)]
    return jnp.pad(x[..., coupling.order], padding).reshape(*x.shape[:-1], -1, coupling.block)


def from_blocks(coupling: Coupling, x: Array) -> Array:
    flat = x.reshape(*x.shape[:-2], -1)[..., : len(coupling.order)]
    return jnp.zeros_like(flat).at[..., coupling.order].set(flat, unique_indices=True)


def band_of(coupling: Coupling, product: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """The matrix of a linear map, with axes (side, block, row, column).

    The sides are the blocks left of, on and right of the diagonal. A single block has one side.
    Columns three blocks apart share no row, so one product finds them all (Curtis, Powell and
    Reid, 1974).
    """
    size = coupling.block
    count = -(-len(coupling.order) // coupling.block)
    sides = min(count, 3)
    blocks = np.arange(count)
    assert sides != 2
    colour = jnp.arange(count * size).reshape(count, size) % (sides * size)
    seeds = from_blocks(coupling, (colour == jnp.arange(sides * size)[:, None, None]).astype(dtype))
    found = in_blocks(coupling, jax.vmap(product)(seeds)).reshape(sides, size, count, size)
    neighbour = blocks + (np.arange(sides) - sides // 2)[:, None]
    band = found[neighbour % sides, :, blocks].mT
    inside = ((neighbour >= 0) & (neighbour < count))[..., None, None]
    # An infinite slope, as of sqrt(y) at 0, would pin an iterate where it is.
    return jnp.where(inside & jnp.isfinite(band), band, 0)


def by_side(x: Array, sides: int) -> Array:
    """From axes (block, place), the entries that each side of a band multiplies."""
    return jnp.stack([jnp.roll(x, sides // 2 - side, axis=-2) for side in range(sides)], axis=-3)


def transposed(band: Array) -> Array:
    sides = len(band)
    return jnp.stack([jnp.roll(band[-1 - k], sides // 2 - k, axis=0).mT for k in range(sides)])


class Elimination(NamedTuple):
    """Block LU factors: the inverse of each pivot, and its products with its two neighbours."""

    inverse: Array
    left: Array
    right: Array


def factor(band: Array) -> Any:
    """There is no pivoting between blocks, which a preconditioner can afford."""
    if len(band) == 1:
        return linalg.factored(band[0, 0])

    def eliminate(above: Array, row: Array) -> tuple[Array, Elimination]:
        inverse = linalg.inverse(row[1] - _times(row[0], above))
        own = Elimination(inverse, _times(inverse, row[0]), _times(inverse, row[2]))
        return own.right, own

    return scan(eliminate, jnp.zeros_like(band[0, 0]), band.swapaxes(0, 1))[1]


def solve(factors: Any, right: Array) -> Array:
    """`right` has the axes (block, place)."""
    if not isinstance(factors, Elimination):
        return linalg.solve_factored(factors, right[0])[None]

    def substitute(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        own = row[0] - (row[1] * last).sum(axis=-1)
        return own, own

    zeros = jnp.zeros_like(right[0])
    scaled = (factors.inverse * right[:, None]).sum(axis=-1)
    _, forward = scan(substitute, zeros, (scaled, factors.left))
    return scan(substitute, zeros, (forward, factors.right), reverse=True)[1]


def _times(a: Array, b: Array) -> Array:
    # A library's product costs more to call than to run on tiny blocks.
    if len(a) <= 8:
        return (a[:, :, None] * b).sum(axis=1)
    return jnp.matmul(a, b, precision="highest")
