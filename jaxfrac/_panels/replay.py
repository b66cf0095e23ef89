"""Differentiate an initial value problem by taking its march again, along the panels it chose.

Nothing is solved again: each panel's solution is given, and gains the derivative of its own
equations. Nothing depends on a later panel, so JAX transposes the scan by itself. That serves
every equation that can be marched. `derivative.py` serves boundary problems, and compiles faster.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support.derivatives import constant
from .._support.loops import recompute_if
from .._volterra import Block, Trajectory, blocks
from .history import History
from .linearised import System
from .mesh import Panel
from .scheme import Unknowns


def replay(system: System, solved: Unknowns, allowed: Array | None = None) -> Unknowns:
    """`solved`, with its derivative in all that `system` holds.

    If a panel's y is further than `allowed` from the integral of its F, it first takes a Newton
    step. There is then no reverse mode.
    """
    scheme, initial = system.scheme, system.closure.initial_values(solved.free)

    def step(history: History, inputs: tuple[Panel, Array, Array]) -> Any:
        panel, own = inputs[0], Trajectory(*inputs[1:])
        block, after = scheme.open(panel, initial, history)
        if allowed is not None:
            own = _corrected(constant(block), own, allowed)
        own = blocks.with_derivative(block, own)
        return after(own), own

    found = system.along(step, scheme.empty_history(), constant(solved)[1:], allowed is None)
    return Unknowns(solved.free, *found)


def _corrected(block: Block, near: Trajectory, allowed: Array) -> Trajectory:
    shift = block.states(near.rates) - near.states

    def stepped() -> Trajectory:
        step = block.response(near.states, shift, block.rates(near.states) - near.rates)
        return jax.tree.map(jnp.add, near, step)

    return recompute_if((abs(shift[0]) > allowed[:, None]).any(), stepped, near)
