"""Run under the caller's own sharding: inside `jax.shard_map`, or on a mesh with explicit axes.

Inside `shard_map` an array's type says along which axes it varies between devices, and a loop must
keep the type of its carry. The package does not track that. Everything that it carries varies
along all axes, so each device loops by itself and never waits for another.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .arrays import Tree


def varying_axes(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def varying(tree: Tree) -> Tree:
    """The same values, typed as differing between the devices of an enclosing `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()

    def cast(x: Any) -> Any:
        # A constant lies on no mesh, and so could not gain a batch axis that is split over one.
        if mesh.auto_axes and not jax.typeof(x).sharding.mesh.axis_names:
            x = lax.select(jnp.ones((1, *jnp.shape(x)), bool)[0], x, x)
        missing = tuple(axis for axis in mesh.manual_axes if axis not in varying_axes(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(cast, tree) if mesh.manual_axes or mesh.auto_axes else tree


def mesh_of(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """Enter the mesh on which these arrays lie, unless one is entered already.

    JAX needs it for any array that is made from nothing, such as the start of a loop.
    """
    if not jax.sharding.get_abstract_mesh().axis_names:
        for leaf in filter(lambda x: isinstance(x, jax.Array), jax.tree.leaves(trees)):
            if (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def call_on_mesh(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, for a function that knows nothing of sharding."""
    with mesh_of(arguments):
        mesh = jax.sharding.get_abstract_mesh()
        if mesh.explicit_axes:
            # JAX cannot yet batch every operation along an explicit axis, so XLA places the arrays.
            function = jax.sharding.auto_axes(
                function, axes=mesh.explicit_axes, out_sharding=jax.P()
            )
        if not mesh.manual_axes:
            return function(*arguments)
        # Reverse mode then adds up the devices' derivatives here, and not inside a loop.
        reals, others = eqx.partition(arguments, eqx.is_inexact_array)
        results = function(*eqx.combine(varying(reals), others))
        differing = frozenset().union(*map(varying_axes, jax.tree.leaves(arguments)))
        return jax.tree.map(lambda x: _shared(x, varying_axes(x) - differing), results)


def whole_on_each_device(x: jax.Array) -> jax.Array:
    mesh = jax.typeof(x).sharding.mesh
    return jax.reshard(x, jax.NamedSharding(mesh, jax.P())) if mesh.explicit_axes else x


def _shared(x: jax.Array, axes: frozenset[Any]) -> jax.Array:
    """`x`, which is the same along `axes`, with a type that says so."""
    for axis in sorted(axes):
        x = lax.psum(jnp.where(lax.axis_index(axis) == 0, x, 0), axis).astype(x.dtype)
    return x
