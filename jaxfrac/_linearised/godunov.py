"""March several solutions of a linear problem side by side, so that no growth can swamp one.

They are the *columns*, along a first axis: homogeneous solutions, and then particular ones. After
each panel the homogeneous ones are orthonormalised and projected out of the others
(Godunov 1961, Conte 1966). Any such change of basis leaves the final answer as it is.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._panels import scan_panels
from .._support.arrays import Tree, einsum
from .._support.loops import fori_loop

Columns = TypeVar("Columns")
Inputs = TypeVar("Inputs")
Values = TypeVar("Values")


def march_columns(
    advance: Callable[[Columns, Inputs], tuple[Columns, Values, Array | None]],
    start: Columns,
    homogeneous: int,
    inputs: Inputs,
    panels: Array,
    reverse: bool = False,
) -> tuple[Columns, Values]:
    """The last columns, and in their basis the values, with axes (column, panel, ...).

    `advance` takes the columns across one panel. It also gives their values there, and a vector
    for each by which it is measured, or None to leave the basis alone.
    """

    def step(columns: Columns, inputs: Inputs) -> tuple[Columns, tuple[Values, Array | None]]:
        columns, values, measures = advance(columns, inputs)
        if measures is None or not homogeneous:
            return columns, (values, None)
        change = _orthonormalising(measures, homogeneous)
        return combined(change, columns), (combined(change, values), change)

    def compose(later: Array, own: Array) -> tuple[Array, Array]:
        return combined(later, own), later

    end, outputs = scan_panels(step, start, inputs, panels, reverse=reverse)
    values, changes = outputs
    if changes is not None:  # each panel's values take all the later changes of basis
        identity = jnp.eye(changes.shape[-1], dtype=changes.dtype)
        _, later = scan_panels(compose, identity, changes, panels, reverse=not reverse)
        values = jax.vmap(combined)(later, values)
    return end, jax.tree.map(lambda x: x.swapaxes(0, 1), values)


def particular_plus(amounts: Array, columns: Tree) -> Tree:
    """The particular solutions, each with its column of `amounts` of the homogeneous ones."""
    return combined(
        jnp.hstack([amounts.T, jnp.eye(amounts.shape[1], dtype=amounts.dtype)]), columns
    )


def combined(matrix: Array, columns: Tree) -> Tree:
    """`matrix @ columns`."""

    def combine(x: Array) -> Array:
        if len(x) > 3:
            return einsum("jk,k...->j...", matrix, x)
        # So few columns are cheaper without a matrix product.
        weights = matrix.reshape(matrix.shape + (1,) * (x.ndim - 1))
        return sum((weights[:, k] * x[k] for k in range(1, len(x))), weights[:, 0] * x[0])

    return jax.tree.map(combine, columns)


def _orthonormalising(measures: Array, homogeneous: int) -> Array:
    """The change of basis, by Gram and Schmidt. The later rows keep their lengths."""
    count, length = measures.shape
    rows = jnp.arange(count)[:, None]

    def normalise(k: Array, table: Array) -> Array:
        row = table[k] / jnp.linalg.norm(table[k, :length])
        overlaps = (table[:, :length] * row[:length]).sum(axis=1, keepdims=True)
        return jnp.where(rows == k, row, jnp.where(rows > k, table - overlaps * row, table))

    table = jnp.hstack([measures, jnp.eye(count, dtype=measures.dtype)])
    return fori_loop(0, homogeneous, normalise, table, unroll=homogeneous <= 2)[:, length:]
