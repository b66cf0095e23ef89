"""Look at a derivative before it is asked for, to judge it or to refine a mesh for it.

A derivative rule knows which inputs move, but in reverse mode it cannot see how. So it follows one
fixed direction of its own among them, in which every input has about the same effect.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .derivatives import batched_like, constant
from .loops import batched_with
from .programs import standard_promotion

# With more moving numbers than this, those of one array are weighed together.
_MOST_WEIGHED = 16


class Probe:
    """Directions among the `inputs` that have a tangent. Only whether they have one is read."""

    def __init__(self, inputs: Any, tangents: Any) -> None:
        self.tree: Any
        leaves, self.tree = jax.tree.flatten(inputs)
        pairs = zip(leaves, self.tree.flatten_up_to(tangents), strict=True)
        self.moving = {
            k: jax.ShapeDtypeStruct(x.shape, x.dtype)
            for k, (x, tangent) in enumerate(pairs)
            if tangent is not None and x.size
        }
        self.singly = sum(x.size for x in self.moving.values()) <= _MOST_WEIGHED
        self.groups = sum(x.size if self.singly else 1 for x in self.moving.values())

    def direction(self, weights: Array) -> Any:
        """A tangent, with a weight for each group of numbers, and pseudo-random within that."""
        rng = np.random.default_rng(0)
        leaves = [None] * self.tree.num_leaves
        start = 0
        for k, x in self.moving.items():
            count = x.size if self.singly else 1
            own = weights[start : start + count].reshape(x.shape if self.singly else ())
            start = start + count
            factors = rng.uniform(1, 2, x.shape) * rng.choice([-1, 1], x.shape)
            factors = factors * (0.6 + 0.8j if x.dtype.kind == "c" else 1)
            leaves[k] = (own * factors.astype(x.dtype)).astype(x.dtype)
        return self.tree.unflatten(leaves)


def with_probe(compute: Callable[..., Any], inputs: Any, *given: Any) -> Any:
    """`compute(inputs, probe, *given)`, where the probe is None unless `inputs` move.

    The result has no derivative, and a call compiles only the version of `compute` that it needs.
    """
    # As in `implicit`, the checkpoint keeps the rule from being dropped inside a scan.
    rule = jax.checkpoint(functools.partial(_with_probe, compute=compute), prevent_cse=False)
    return constant(rule(inputs, constant(given)))


def when_differentiated(compute: Callable[..., Any], inputs: Any, *given: Any) -> Any:
    """The last of `given`. But if `inputs` move, `compute(inputs, probe, *given)` in its place."""

    def if_moving(inputs: Any, probe: Probe | None, *given: Any) -> Any:
        return given[-1] if probe is None else compute(inputs, probe, *given)

    return with_probe(if_moving, inputs, *given)


@eqx.filter_custom_jvp
def _with_probe(inputs: Any, given: Any, *, compute: Callable[..., Any]) -> Any:
    return batched_like((inputs, given), compute(inputs, None, *given))


@_with_probe.def_jvp
def _rule(primals: Any, tangents: Any, *, compute: Callable[..., Any]) -> Any:
    inputs, given = constant(primals)
    probe = Probe(inputs, tangents[0])
    with standard_promotion():
        result = compute(inputs, probe if probe.moving else None, *given)
    return batched_like((inputs, given), result), jax.tree.map(lambda _: None, result)


def nan_derivative_if(condition: Array, inputs: Any, tree: Any) -> Any:
    """`tree`, whose derivative in all `inputs` is NaN where `condition` holds.

    In reverse mode a value that nothing uses stays harmless, so masking it out works.
    """
    return _spoiled(condition, inputs, tree)


@eqx.filter_custom_jvp
def _spoiled(condition: Array, inputs: Any, tree: Any) -> Any:
    return batched_like(inputs, batched_with(condition, tree))


@_spoiled.def_jvp
def _spoiled_jvp(primals: Any, tangents: Any) -> Any:
    condition, _, tree = primals
    link = jnp.where(condition, sum(x.real.sum() for x in jax.tree.leaves(tangents[1])), 0)

    def spoil(x: Array, change: Array | None) -> Array:
        # Only a linear solve may have a transpose of its own, and be differentiable in both modes.
        return lax.custom_linear_solve(
            lambda v: v,
            jnp.broadcast_to(link.astype(x.dtype), x.shape) + (0 if change is None else change),
            lambda _, v: jnp.where(condition, jnp.nan, v),
            lambda _, v: jnp.where(condition & (v != 0), jnp.nan, v),
        )

    with standard_promotion():
        return _spoiled(*primals), jax.tree.map(spoil, tree, tangents[2])
