"""What the error indicators need of df/du, from a few products with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.arrays import epsilon
from .._support.derivatives import linearize

_RANDOM_PROBES = 4


def signs(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Fixed pseudo-random numbers of both signs, of size 1/2 to 3/2."""
    rng = np.random.default_rng(0)
    return jnp.asarray(rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape), dtype)


def probe_stiffness(
    f: Callable[[Array], Array], state: Array, own: int, size: Array, span: Array
) -> tuple[Array, Array]:
    """About |df/du| `size`, with axes (component, channel), and the rounding that y receives.

    y is the channel `own`, and `span` the length to the power alpha. Under diffusion a smooth error
    hardly decays, and it is all there is of a component at which y changes sign. There `size` has
    a sharp minimum.
    """
    linear = linearize(f, state)[1]
    channels = jnp.eye(len(state), dtype=size.dtype)

    def product(v: Array) -> Array:
        found = jax.vmap(lambda chosen: linear(chosen[:, None] * v), out_axes=1)(channels)
        return jnp.where(jnp.isfinite(found), found, 0)

    random = size * signs((_RANDOM_PROBES, len(size)), size.dtype)
    found = jax.vmap(product)(jnp.vstack([jnp.ones_like(size), size, random]))
    decay = abs(found[0, :, own])
    bend = found[1, :, own]
    terms = abs(found[1:]).max(axis=0)
    received = terms[:, own] / (decay + 1 / span)
    return terms, 16 * epsilon(size) * jnp.minimum(received, jnp.maximum(size.max(), span * bend))
