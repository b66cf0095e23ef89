"""A mesh that is fixed before the solve, so that a batch shares its tables."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._panels import Points
from ..._support.arrays import Tree, einsum
from .base import Mesh
from .levels import Level, embedding, levels
from .shared_weights import SharedWeights


class SharedMesh(Mesh):
    """`level` is this mesh, and `fine_level` the one that checks it."""

    level: Level = eqx.field(static=True)
    fine_level: Level = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, panels: int, smooth: bool, dtype: np.dtype) -> "SharedMesh":
        coarse, fine = levels(panels, smooth, dtype)
        return cls(coarse, fine, dtype)

    @property
    def edges(self) -> Array:
        return jnp.asarray(np.array(self.level.edges, self.dtype))

    @property
    def points(self) -> Points:
        return Points(self.level.degree, gauss=False)

    @property
    def break_numbers(self) -> None:
        return None

    @property
    def widest(self) -> float:
        return float(self.level.widths[-1])

    @property
    def nodes(self) -> Array:
        """As a constant. Were XLA to compute them beside f, it would not vectorise f."""
        level = self.level
        nodes = np.array(level.edges[:-1])[:, None] + np.outer(level.widths, level.family.nodes)
        return jnp.asarray(nodes.astype(self.dtype))

    def weights(self, order: Array) -> SharedWeights:
        return SharedWeights.of(self.level, order)

    def finer(self) -> "SharedMesh":
        return dataclasses.replace(self, level=self.fine_level)

    def transfer(self, values: Array, target: "SharedMesh") -> Array:
        matrix = embedding(self.level, target.level).astype(self.dtype)
        moved = einsum("an,nk->ak", values.reshape(len(values), -1), matrix)
        return moved.reshape(len(values), target.count, target.degree)

    def in_parts(
        self, needed: Array, compute: Callable[..., Tree], given: tuple, otherwise: Tree, size: int
    ) -> Tree:
        """A member holds only vectors, so the batch stays whole."""
        return compute(needed, *given)
