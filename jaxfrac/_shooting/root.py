"""The derivative of a shooting root, by the implicit function theorem.

It serves the fixed grids. `Adaptive` differentiates in `_whole_span`, however it found its root.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import Tree, einsum
from .._support.derivatives import directional, implicit, jacobian
from .._support.linalg import solve

Problem = TypeVar("Problem")


def with_derivative(
    replay: Callable[[Problem, Array], tuple[Array, Tree]],
    problem: Problem,
    free: Array,
    outputs: Tree,
) -> Tree:
    """`outputs`, made differentiable in `problem`, given that `replay(problem, free)` is
    `(0, outputs)`. The root moves so that the residual stays zero."""

    def tangent(
        problem: Problem, root: tuple[Array, Tree], d_problem: Problem
    ) -> tuple[Array, Tree]:
        free, _ = root
        slopes, sensitivities = jacobian(functools.partial(replay, problem), free)
        d_residual, d_outputs = directional(lambda moved: replay(moved, free), problem, d_problem)
        d_free = -solve(slopes, d_residual)
        through_root = jax.tree.map(lambda s: einsum("...k,k->...", s, d_free), sensitivities)
        return d_free, jax.tree.map(jnp.add, d_outputs, through_root)

    return implicit(tangent, problem, (free, outputs))[1]
