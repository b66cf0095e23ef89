"""Carry many small arrays in a few, since XLA compiles and runs a kernel for each array."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import Tree

# XLA fuses a concatenation with what makes its parts, if these are few and short.
_MOST_PARTS = 8
_LONGEST_PART = 15


def pack(tree: Tree) -> tuple[list[Array], Callable[[list[Array]], Tree]]:
    """The packed leaves, and the function that unpacks them."""
    structure = jax.tree.structure(tree)
    leaves = list(map(jnp.asarray, jax.tree.leaves(tree)))
    dtype = jnp.result_type(*leaves)
    short = [k for k, leaf in enumerate(leaves) if leaf.size <= _LONGEST_PART]
    groups = [short[k : k + _MOST_PARTS] for k in range(0, len(short), _MOST_PARTS)]
    long = [k for k in range(len(leaves)) if k not in short]

    def unpack(packed: list[Array]) -> Tree:
        found = dict(zip(long, packed[len(groups) :], strict=True))
        for group, vector in zip(groups, packed, strict=False):
            parts = lax.split(vector, [leaves[k].size for k in group])
            for k, part in zip(group, parts, strict=True):
                found[k] = part.reshape(leaves[k].shape).astype(leaves[k].dtype)
        return jax.tree.unflatten(structure, [found[k] for k in range(len(leaves))])

    vectors = [lax.concatenate([leaves[k].ravel().astype(dtype) for k in g], 0) for g in groups]
    return vectors + [leaves[k] for k in long], unpack


def materialise(tree: Tree) -> Tree:
    """The same small arrays, computed once.

    Left alone, XLA compiles the whole chain that leads to them again for each of their uses.
    """
    packed, unpack = pack(tree)
    return unpack(lax.optimization_barrier(packed))
