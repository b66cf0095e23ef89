"""Small array helpers that the whole package shares."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

Tree = TypeVar("Tree")

# A GPU would otherwise round float32 products to TF32's ten bits.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_traced_or_numpy(x: Array) -> Array | np.ndarray:
    """JAX would compile a program for each operation on a concrete array."""
    return x if is_traced(x) else np.asarray(x)


def is_plain_call(*trees: Any) -> bool:
    """Whether results can be read at once. Under `jit`, even what is made of constants cannot."""
    return not is_traced(checkpoint_name(0, "probe"), trees)  # it copies and compiles nothing


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def all_finite(*trees: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees)]).all()


def largest(x: Array, leading: int = 1) -> Array:
    """max |x| over all axes but the `leading` ones, where NaN counts as infinite.

    XLA takes a slower way with the plain maximum of absolute values.
    """
    return jnp.where(jnp.isnan(x), jnp.inf, abs(x)).reshape(*x.shape[:leading], -1).max(axis=-1)


def norm(x: Array) -> Array:
    """Euclid's, of a vector whose squares may overflow or underflow."""
    size = abs(x).max()
    return size if x.size == 1 else size * jnp.linalg.norm(x / jnp.where(size > 0, size, 1))


def never_zero(sizes: Array) -> Array:
    """A component that vanishes takes the size of the largest, or else 1."""
    return jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max(), 1))


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def power(base: Array, exponent: Array | float) -> Array:
    """`base ** exponent` where `base > 0`, and 0 elsewhere with a zero derivative, never NaN."""
    positive = base > 0
    return jnp.where(positive, jnp.where(positive, base, 1) ** exponent, 0)


def gamma(x: Array) -> Array:
    """For x > 0. That of jax 0.12 has over 1,000 operations, which XLA compiles at each use."""
    return jnp.exp(lax.lgamma(x))


def reciprocal_gamma(x: Array) -> Array:
    """For x > -5. It is smooth through the poles of the gamma function, where it is zero."""
    return x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * jnp.exp(-lax.lgamma(x + 5))


def pad_time(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    """Pad the last axis, which is time everywhere below the entry points."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], mode)


def fit_time(x: Array, steps: int) -> Array:
    return pad_time(x[..., :steps], 0, max(steps - x.shape[-1], 0))


def toeplitz(weights: Array) -> Array:
    """The lower triangular matrix that convolves with the last axis of `weights`."""
    # Rows that are read back one short shift against each other. A gather would compile slower.
    *leading, size = weights.shape
    rows = jnp.broadcast_to(pad_time(weights, 0, size)[..., None, :], (*leading, size, 2 * size))
    shifted = rows.reshape(*leading, -1)[..., :-size].reshape(*leading, size, 2 * size - 1)
    return shifted[..., :size].mT


def within_span(t: Any, start: Any, end: Any) -> Any:
    """In NumPy or in JAX. 0.1 * 3 belongs to a span that ends at 0.3."""
    slack = 4 * epsilon(t) * (abs(start) + abs(end))
    return (t >= start - slack) & (t <= end + slack)
