"""Read and write part of an array, at a traced place that a batch usually shares."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .batching import custom_vmap


def window(x: Array, start: Array, size: int) -> Array:
    """Along the last axis."""
    return lax.dynamic_slice_in_dim(x, start, size, x.ndim - 1, allow_negative_indices=False)


def store(x: Array, start: Array, part: Array, axis: int = -1) -> Array:
    """`x` with `part` from `start` on, along a negative `axis`. It has no reverse mode."""
    return _storing_along(axis)(x, start, part)


@functools.cache
def _storing_along(axis: int) -> Callable[[Array, Array, Array], Array]:
    def plain(x: Array, start: Array, part: Array) -> Array:
        along = x.ndim + axis
        return lax.dynamic_update_slice_in_dim(x, part, start, along, allow_negative_indices=False)

    update = custom_vmap(plain)

    # JAX's own rule makes a scatter, which reads what it overwrites.
    @update.def_vmap
    def _(size: int, batched: Any, x: Array, start: Array, part: Array) -> tuple[Array, bool]:
        if batched[1]:
            return jax.vmap(plain, [0 if own else None for own in batched])(x, start, part), True
        x = x if batched[0] else jnp.broadcast_to(x, (size, *x.shape))
        part = part if batched[2] else jnp.broadcast_to(part, (size, *part.shape))
        return update(x, start, part), True

    # `custom_vmap`'s own derivative never returns from a `vmap` that maps only some tangents.
    linear = jax.custom_jvp(lambda x, start, part: update(x, start, part))
    linear.defjvp(lambda given, d: (linear(*given), linear(d[0], given[1], d[2])))
    return linear
