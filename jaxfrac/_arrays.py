"""Small array helpers that the whole package shares."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

Tree = TypeVar("Tree")
Bulk = TypeVar("Bulk")

# A GPU would otherwise round float32 products to TF32's ten bits.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def all_finite(*trees: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees)]).all()


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def power(base: Array, exponent: Array | float) -> Array:
    """`base ** exponent` where `base > 0`, and 0 elsewhere with a zero derivative, never NaN."""
    positive = base > 0
    return jnp.where(positive, jnp.where(positive, base, 1) ** exponent, 0)


def gamma(x: Array) -> Array:
    """For x > 0. That of jax 0.12 has over 1,000 operations, which XLA compiles at each use."""
    return jnp.exp(lax.lgamma(x))


def pad_time(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    """Pad the last axis, which is time everywhere below the entry points."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], mode)


def toeplitz(weights: Array) -> Array:
    """The lower triangular matrix that convolves with the last axis of `weights`."""
    lag = np.subtract.outer(*2 * [np.arange(weights.shape[-1])])
    return jnp.where(lag >= 0, weights[..., np.maximum(lag, 0)], 0)


@custom_vmap
def any_member(flag: Array) -> Array:
    """Whether `flag` holds for any member of the enclosing `vmap`s, as one unbatched boolean.

    A batched predicate would turn `lax.cond` into a select that always runs both branches.
    """
    return jnp.any(flag)


@any_member.def_vmap
def _any_member_of_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag), False


def recompute_if(needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute() if needed else otherwise`, at no cost to a batch in which nobody needs it."""
    return lax.cond(
        any_member(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


def sealed(tree: Tree) -> Tree:
    """The same small arrays, computed by one kernel.

    Left alone, XLA compiles the whole chain that leads to them again for each of their uses.
    """
    packed, unpack = ravel_pytree(tree)
    return unpack(lax.optimization_barrier(packed))


def repeat_while(
    step: Callable[[Tree, Bulk, Array], tuple[Tree, Bulk, Array]],
    state: Tree,
    bulk: Bulk,
    going: Array,
) -> tuple[Tree, Bulk]:
    """Repeat `state, bulk, going = step(state, bulk, going)` while any member is going.

    A finished member's `state` is frozen here. It travels as one vector, since XLA compiles a
    kernel for each array in a loop. `step` must leave that member's large arrays, `bulk`, alone.
    """
    packed, unpack = ravel_pytree((state, going))

    def body(carry: tuple[Array, Bulk]) -> tuple[Array, Bulk]:
        state, going = unpack(carry[0])
        state, bulk, going_on = step(state, carry[1], going)
        return jnp.where(going, ravel_pytree((state, going_on))[0], carry[0]), bulk

    packed, bulk = lax.while_loop(lambda carry: any_member(carry[0][-1] != 0), body, (packed, bulk))
    return unpack(packed)[0], bulk


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Shield the solvers' own broadcasting from a caller's strict promotion settings."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
