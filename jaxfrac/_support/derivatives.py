"""Attach derivatives to solutions that were found without them.

Every iteration in the package runs on constants. Its result then gets its derivative from the
implicit function theorem, so no derivative depends on the path that the iteration took.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import Tree
from .loops import batched_with
from .programs import standard_promotion
from .sharding import varying

Image = TypeVar("Image")


def constant(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def differentiable_if(condition: Array, tree: Tree) -> Tree:
    """The same values, with a derivative that is exactly zero unless `condition` holds.

    Unlike a product with zero, a select also stops NaN. Placed on both sides of a function, it
    keeps a failed member's NaN out of derivatives of any order, in either mode.
    """

    def gate(x: Any) -> Any:
        return jnp.where(condition, x, lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x

    return jax.tree.map(gate, tree)


def directional(fn: Callable[[Any], Tree], point: Any, direction: Any) -> Tree:
    """The derivative of `fn` at `point` along `direction`, whose None leaves stay symbolic zeros.

    A numeric zero would cost work, and would give NaN where an unused derivative is infinite.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(point)
    tangents = structure.flatten_up_to(direction)
    moving = [i for i, tangent in enumerate(tangents) if tangent is not None]

    def of_moving(*values: Array) -> Tree:
        moved = dict(zip(moving, values, strict=True))
        return fn(structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    own = varying(([leaves[i] for i in moving], [tangents[i] for i in moving]))
    return jax.jvp(of_moving, *own)[1]


def linearize(fn: Callable[[Tree], Array], x: Tree) -> tuple[Array, Callable[[Tree], Array]]:
    """`jax.linearize`, whose linear map takes a constant inside `shard_map` too."""
    value, linear = jax.linearize(fn, varying(x))
    return value, lambda change: linear(varying(change))


def transpose(linear: Callable[[Tree], Image], like: Tree) -> Callable[[Image], Tree]:
    """Of a linear map whose argument is `like` this one. It works inside `shard_map` too."""
    transposed = jax.linear_transpose(lambda x: varying(linear(x)), varying(like))
    return lambda cotangent: transposed(varying(cotangent))[0]


def jacobian(fn: Callable[[Array], Tree], x: Array) -> Tree:
    """`jax.jacfwd(fn)(x)` for a vector. One direction needs no batch axis.

    Without that axis a march has the shapes of the others, and XLA compiles their kernels once.
    """
    if len(x) > 1:
        return jax.jacfwd(fn)(x)
    return jax.tree.map(lambda d: d[..., None], jax.jvp(fn, (x,), (jnp.ones_like(x),))[1])


def implicit(tangent: Callable[[Any, Tree, Any], Tree], problem: Any, solution: Tree) -> Tree:
    """Return `solution`, with `tangent(problem, solution, d_problem)` as its derivative."""
    # Inside a scan, jax 0.10 drops a bare custom rule after the first derivative, and the second
    # comes out wrong. A checkpoint keeps the rule in one piece. It must save nothing, because
    # jax 0.10 cannot save complex values, such as those of an FFT.
    attach = jax.checkpoint(functools.partial(_implicit, tangent=tangent), prevent_cse=False)
    return attach(problem, constant(solution))


def replayed(replay: Callable[[Any], Tree], given: Any, found: Tree) -> Tree:
    """Return `found`, with the derivative of `replay(given)`, which would give the same."""
    return implicit(lambda given, _, change: directional(replay, given, change), given, found)


@eqx.filter_custom_jvp
def _implicit(problem: Any, solution: Any, *, tangent: Callable[..., Any]) -> Any:
    return batched_like(problem, solution)


def batched_like(inputs: Any, tree: Tree) -> Tree:
    """`tree`, pretending to depend on all `inputs`.

    Under `vmap` a function's value must be batched like what its derivative rule returns.
    """
    arrays = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    return batched_with(jnp.stack([jnp.isnan(x.ravel()[0]) for x in arrays if x.size]).any(), tree)


@_implicit.def_jvp
def _implicit_jvp(primals: Any, tangents: Any, *, tangent: Callable[..., Any]) -> Any:
    problem, solution = primals
    # Attaching it again inside the rule is what makes higher derivatives right.
    solution = implicit(tangent, problem, solution)
    with standard_promotion():
        return solution, tangent(problem, solution, tangents[0])


def forward_mode(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """Differentiate `fn` in forward mode even under `grad`.

    Each output element may depend only on the element of each argument that broadcasts to it. One
    pass then gives all partial derivatives in an argument, and nothing inside `fn` is stored.
    """

    def tangent(arguments: tuple[Array, ...], _: Tree, changes: tuple[Array | None, ...]) -> Tree:
        def term(index: int, change: Array) -> Tree:
            unit = tuple(jnp.ones_like(x) if i == index else None for i, x in enumerate(arguments))
            partial = directional(lambda moved: fn(*moved), arguments, unit)
            return jax.tree.map(lambda p: p * change, partial)

        terms = [term(i, change) for i, change in enumerate(changes) if change is not None]
        return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *terms)

    return lambda *arguments: implicit(tangent, arguments, fn(*constant(arguments)))


def root_of(residual: Callable[[Any, Array], Array], given: Any, root: Array) -> Array:
    """The scalar `root` of `residual(given, x)`, differentiable in `given` and nothing else."""

    def tangent(given: Any, x: Array, change: Any) -> Array:
        slope = jax.jvp(lambda x: residual(given, x), (x,), (varying(jnp.ones_like(x)),))[1]
        return -directional(lambda moved: residual(moved, x), given, change) / slope

    return implicit(tangent, given, root)


def with_value(value: Any, x: Array) -> Array:
    """`value`, with the derivative of `x`."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))
