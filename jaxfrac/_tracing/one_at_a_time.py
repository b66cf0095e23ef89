"""Keep a function from ever being batched, in its value and in all its derivatives.

Before 0.12, jaxlib hangs when as many batched LAPACK calls run at once as there are cores (see
`_support.linalg`). `custom_vmap` could make a loop of the batch, but has no reverse mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._support.derivatives import directional
from .._support.sharding import varying

Flat = Callable[..., list[Array]]

_call = Primitive("one_at_a_time")
_call.multiple_results = True


def one_at_a_time(function: Flat, *arguments: Any) -> list[Array]:
    """`function(*arguments)`, which `vmap` turns into a loop. It must close over no tracer."""
    leaves, tree = jax.tree.flatten(arguments)
    leaves = varying([jnp.asarray(leaf) for leaf in leaves])
    # Jitted, so that it is traced once for all the rules below.
    flat = jax.jit(lambda *leaves: varying(list(function(*jax.tree.unflatten(tree, leaves)))))
    types = tuple(jax.make_jaxpr(flat)(*leaves).out_avals)
    return _call.bind(*leaves, function=flat, types=types)


def _run(*leaves: Array, function: Flat, types: Any) -> list[Array]:
    return function(*leaves)


def _loop(_: Any, leaves: Any, axes: Any, *, function: Flat, types: Any) -> tuple[Any, list[Any]]:
    pairs = enumerate(zip(leaves, axes, strict=True))
    mapped = {i: jnp.moveaxis(x, axis, 0) for i, (x, axis) in pairs if axis is not None}

    def member(own: dict[int, Array]) -> list[Array]:
        operands = (own.get(i, x) for i, x in enumerate(leaves))
        return _call.bind(*operands, function=function, types=types)

    return lax.map(member, mapped) if mapped else member({}), [0 if mapped else None] * len(types)


def _jvp(leaves: Any, tangents: Any, *, function: Flat, types: Any) -> tuple[Any, Any]:
    def derivative(point: Any, direction: Any) -> list[Array]:
        return directional(lambda moved: function(*moved), point, direction)

    direction = [None if isinstance(x, ad.Zero) else x for x in tangents]
    results = _call.bind(*leaves, function=function, types=types)
    return results, one_at_a_time(derivative, list(leaves), direction)


def _transpose(cotangents: Any, *leaves: Any, function: Flat, types: Any) -> list[Array | None]:
    linear = {i: x.aval for i, x in enumerate(leaves) if ad.is_undefined_primal(x)}
    fixed = {i: x for i, x in enumerate(leaves) if i not in linear}
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    transposed = functools.partial(_pull_back, function, linear)
    results = dict(zip(linear, one_at_a_time(transposed, fixed, cotangents), strict=True))
    return [results.get(i) for i in range(len(leaves))]


def _pull_back(function: Flat, linear: Any, fixed: Any, cotangents: Any) -> list[Array]:
    def of_linear(moved: dict[int, Array]) -> list[Array]:
        return function(*(x for _, x in sorted((fixed | moved).items())))

    zeros = varying({i: jnp.zeros(x.shape, x.dtype) for i, x in linear.items()})
    return jax.tree.leaves(jax.vjp(of_linear, zeros)[1](cotangents))


_call.def_impl(_run)
_call.def_abstract_eval(lambda *leaves, function, types: types)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
batching.fancy_primitive_batchers[_call] = _loop
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
