"""Let a member of a batch that has nothing to compute repeat the work of one that has.

No made-up input is safe for every function, but one that another member passes anyway is.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .arrays import Tree
from .batching import custom_vmap
from .derivatives import constant


def own_or_borrowed(sound: Array, inputs: Tree) -> Tree:
    """`inputs` if `sound`, and otherwise those of a sound member of the enclosing `vmap`s.

    What the members share is not copied. What is borrowed has no derivative, and if no member is
    sound then nothing has one.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    borrowed, is_own = _borrow(sound, constant(leaves))
    return eqx.combine(jax.tree.unflatten(tree, map(jnp.where, is_own, leaves, borrowed)), rest)


@custom_vmap
def _borrow(sound: Array, leaves: list[Array]) -> tuple[list[Array], list[Array]]:
    return leaves, [sound] * len(leaves)


@_borrow.def_vmap
def _borrow_in_batch(size: int, batched: Any, sound: Array, leaves: list[Array]) -> Any:
    differs = [batched[0] and mapped and size != 0 for mapped in batched[1]]

    def replaced(x: Array) -> Array:
        return jnp.where(sound.reshape(size, *[1] * (x.ndim - 1)), x, x[sound.argmax()])

    leaves = [replaced(x) if own else x for x, own in zip(leaves, differs, strict=True)]
    # If none here is sound, the next `vmap` out finds one.
    leaves, flags = _borrow(sound.any(), leaves)
    flags = [flag & sound if own else flag for flag, own in zip(flags, differs, strict=True)]
    return (leaves, flags), (batched[1], differs)
