"""Scan over the panels that a mesh really has, not over its capacity."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import select
from .._support.loops import any_member, batched_with, cond, fori_loop, most_of_members, scan
from .._support.slices import store

# Reverse mode keeps one carry for this many panels, and skips as many at a time.
_GROUP = 8

Step = Callable[[Any, Any], tuple[Any, Any]]


def scan_panels(
    step: Step,
    carry: Any,
    inputs: Any,
    count: Array,
    differentiable: bool = False,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` inputs. The outputs after them are zero.

    A `differentiable` scan has a reverse mode. It runs forwards, and `step` must be finite on the
    other inputs too.
    """

    def masked(carry: Any, inputs: tuple[Array, Any]) -> tuple[Any, Any]:
        index, own = inputs
        new, outputs = step(carry, own)
        live = index < count
        return select(live, new, carry), jax.tree.map(lambda x: jnp.where(live, x, 0), outputs)

    # One trace serves for the shapes and for the loop.
    masked = jax.jit(masked, inline=True)
    capacity = len(jax.tree.leaves(inputs)[0])
    inputs = jnp.arange(capacity, dtype=jnp.int32), inputs
    shapes = jax.eval_shape(masked, carry, jax.tree.map(lambda x: x[0], inputs))[1]

    def blank(length: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)

    if differentiable:
        return _scan_in_groups(masked, carry, inputs, count, blank)
    return _scan_while_live(masked, carry, inputs, count, blank(capacity), reverse)


def fold_panels(
    combine: Callable[[Array, Array], Array],
    measure: Callable[..., Any],
    count: Array,
    *inputs: Any,
) -> Any:
    """Combine `measure(*inputs)` of the first `count` panels, beginning at zero.

    A reduction of the whole arrays would mostly read the room for more panels.
    """
    measure = jax.jit(measure, inline=True)  # one trace serves for the shapes too

    def step(so_far: Any, own: Any) -> tuple[Any, None]:
        return jax.tree.map(combine, so_far, measure(*own)), None

    shapes = jax.eval_shape(measure, *jax.tree.map(lambda x: x[0], inputs))
    return scan_panels(step, jax.tree.map(jnp.zeros_like, shapes), inputs, count)[0]


def _scan_while_live(
    step: Step, carry: Any, inputs: Any, count: Array, outputs: Any, reverse: bool
) -> tuple[Any, Any]:
    """A batch is at one index throughout, which spares it gathers and scatters."""
    carry, outputs = batched_with(count > 0, (carry, outputs))
    most = most_of_members(jnp.minimum(count, len(inputs[0])))

    def body(number: Array, state: Any) -> Any:
        carry, outputs = state
        index = most - 1 - number if reverse else number
        carry, new = step(carry, jax.tree.map(lambda x: x[index], inputs))
        return carry, jax.tree.map(lambda x, y: store(x, index, y[None], -x.ndim), outputs, new)

    return fori_loop(jnp.zeros_like(most), most, body, (carry, outputs))


def _scan_in_groups(
    step: Step, carry: Any, inputs: Any, count: Array, blank: Callable[[int], Any]
) -> tuple[Any, Any]:
    capacity = len(inputs[0])
    groups = -(-capacity // _GROUP)

    def grouped(x: Array) -> Array:
        padding = [(0, groups * _GROUP - capacity)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, "edge").reshape(groups, _GROUP, *x.shape[1:])

    def group(carry: Any, inputs: Any) -> tuple[Any, Any]:
        return cond(
            any_member(inputs[0][0] < count),
            lambda: scan(step, carry, inputs),
            lambda: (carry, blank(_GROUP)),
        )

    indices = jnp.arange(groups * _GROUP, dtype=jnp.int32).reshape(groups, _GROUP)
    inputs = indices, jax.tree.map(grouped, inputs[1])
    carry, outputs = scan(jax.checkpoint(group, prevent_cse=False), carry, inputs)
    return carry, jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:capacity], outputs)
