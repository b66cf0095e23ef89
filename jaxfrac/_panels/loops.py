"""Scan over the panels that a mesh really has, not over its capacity."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import select
from .._support.loops import any_member, batched_with, cond, fori_loop, most_of_members, scan
from .._support.slices import store

# Reverse mode keeps one carry for this many panels, and skips as many at a time.
_GROUP = 8

Carry = TypeVar("Carry")
Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Step = Callable[[Carry, Inputs], tuple[Carry, Outputs]]


def scan_panels(
    step: Step[Carry, Inputs, Outputs],
    carry: Carry,
    inputs: Inputs,
    count: Array,
    differentiable: bool = False,
    reverse: bool = False,
) -> tuple[Carry, Outputs]:
    """`lax.scan` over the first `count` inputs. The outputs after them are zero.

    A `differentiable` scan has a reverse mode. It runs forwards, and `step` must be finite on the
    other inputs too.
    """

    def masked(carry: Carry, numbered: tuple[Array, Inputs]) -> tuple[Carry, Outputs]:
        index, of_panel = numbered
        new, outputs = step(carry, of_panel)
        live = index < count
        return select(live, new, carry), jax.tree.map(lambda x: jnp.where(live, x, 0), outputs)

    # One trace serves for the shapes and for the loop.
    masked = jax.jit(masked, inline=True)
    capacity = len(jax.tree.leaves(inputs)[0])
    numbered = jnp.arange(capacity, dtype=jnp.int32), inputs
    shapes = jax.eval_shape(masked, carry, jax.tree.map(lambda x: x[0], numbered))[1]

    def blank(length: int) -> Outputs:
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)

    if differentiable:
        return _scan_in_groups(masked, carry, numbered, count, blank)
    return _scan_while_live(masked, carry, numbered, count, blank(capacity), reverse)


def fold_panels(
    combine: Callable[[Array, Array], Array],
    measure: Callable[..., Outputs],
    count: Array,
    *inputs: object,
) -> Outputs:
    """Combine `measure(*inputs)` of the first `count` panels, beginning at zero.

    A reduction of the whole arrays would mostly read the room for more panels.
    """
    measure = jax.jit(measure, inline=True)  # one trace serves for the shapes too

    def step(so_far: Outputs, of_panel: tuple) -> tuple[Outputs, None]:
        return jax.tree.map(combine, so_far, measure(*of_panel)), None

    shapes = jax.eval_shape(measure, *jax.tree.map(lambda x: x[0], inputs))
    return scan_panels(step, jax.tree.map(jnp.zeros_like, shapes), inputs, count)[0]


def _scan_while_live(
    step: Step, carry: Carry, inputs: tuple, count: Array, outputs: Outputs, reverse: bool
) -> tuple[Carry, Outputs]:
    """A batch is at one index throughout, which spares it gathers and scatters."""
    carry, outputs = batched_with(count > 0, (carry, outputs))
    most = most_of_members(jnp.minimum(count, len(inputs[0])))

    def body(number: Array, state: tuple[Carry, Outputs]) -> tuple[Carry, Outputs]:
        carry, outputs = state
        index = most - 1 - number if reverse else number
        carry, new = step(carry, jax.tree.map(lambda x: x[index], inputs))
        return carry, jax.tree.map(lambda x, y: store(x, index, y[None], -x.ndim), outputs, new)

    return fori_loop(jnp.zeros_like(most), most, body, (carry, outputs))


def _scan_in_groups(
    step: Step, carry: Carry, inputs: tuple, count: Array, blank: Callable[[int], Outputs]
) -> tuple[Carry, Outputs]:
    capacity = len(inputs[0])
    groups = -(-capacity // _GROUP)

    def grouped(x: Array) -> Array:
        padding = [(0, groups * _GROUP - capacity)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, "edge").reshape(groups, _GROUP, *x.shape[1:])

    def group(carry: Carry, inputs: tuple) -> tuple[Carry, Outputs]:
        return cond(
            any_member(inputs[0][0] < count),
            lambda: scan(step, carry, inputs),
            lambda: (carry, blank(_GROUP)),
        )

    indices = jnp.arange(groups * _GROUP, dtype=jnp.int32).reshape(groups, _GROUP)
    inputs = indices, jax.tree.map(grouped, inputs[1])
    carry, outputs = scan(jax.checkpoint(group, prevent_cse=False), carry, inputs)
    return carry, jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:capacity], outputs)
