"""Carry random keys as their bits, since the chunks of a sweep pass through NumPy."""

from typing import Any

import equinox as eqx
import jax
from jax import Array


class _KeyBits(eqx.Module):
    bits: Array
    generator: Any = eqx.field(static=True)


def is_key(x: Any) -> bool:
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def without_keys(tree: Any) -> Any:
    def leaf(x: Any) -> Any:
        return _KeyBits(jax.random.key_data(x), jax.random.key_impl(x)) if is_key(x) else x

    return jax.tree.map(leaf, tree)


def with_keys(tree: Any) -> Any:
    def is_bits(x: Any) -> bool:
        return isinstance(x, _KeyBits)

    def leaf(x: Any) -> Any:
        return jax.random.wrap_key_data(x.bits, impl=x.generator) if is_bits(x) else x

    return jax.tree.map(leaf, tree, is_leaf=is_bits)
