"""Compile the package's programs, and bound how many are kept."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import equinox as eqx
import jax

from .arrays import Tree, is_plain_call
from .memory import MayNotFit, require_room
from .sharding import call_on_mesh

Arguments = ParamSpec("Arguments")

# For each entry point. A solver holds hundreds of memory mappings, and Linux allows 65,530 in all.
KEPT_PROGRAMS = 24
# It tells the package's own programs in a trace.
PROGRAM_PREFIX = "jaxfrac_"


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Shield the solvers' own broadcasting from a caller's strict promotion settings."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def compiled(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """`jit` for an entry point. Arrays are traced, and all other leaves are static.

    It keeps the latest programs only, takes care of the caller's sharding, and refuses a program
    that would not fit the memory.
    """

    # JAX frees a program with the function that it was jitted from, so each gets its own.
    @functools.lru_cache(maxsize=KEPT_PROGRAMS)
    def program(tree: Any, kinds: tuple[Any, ...]) -> Callable[..., Tree]:
        def run(arrays: list[Any]) -> Tree:
            leaves = [kind[1] if x is None else x for x, kind in zip(arrays, kinds, strict=True)]
            args, kwargs = tree.unflatten(leaves)
            with standard_promotion():
                return function(*args, **kwargs)

        run.__name__ = PROGRAM_PREFIX + function.__name__.lstrip("_")
        return jax.jit(run)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        leaves, tree = jax.tree.flatten((args, kwargs))
        arrays = [x if eqx.is_array(x) else None for x in leaves]
        kinds: Any = tuple((x.shape, x.dtype) if eqx.is_array(x) else (type(x), x) for x in leaves)
        for argument in args:
            if isinstance(argument, MayNotFit) and argument.is_large:
                _check_memory(program(tree, kinds), arrays, argument)
        with _explaining_refs(leaves):
            return call_on_mesh(program(tree, kinds), arrays)

    return call


@contextlib.contextmanager
def _explaining_refs(leaves: list[object]) -> Iterator[None]:
    """What JAX can do with a ref in a loop depends on the transform, so none is refused ahead.

    How JAX objects differs between its releases. So the ref is blamed for being there.
    """
    try:
        yield
    except (AssertionError, NotImplementedError, ValueError) as error:
        if not any(isinstance(leaf, jax.Ref) for leaf in leaves):
            raise
        raise TypeError(
            "A function of this solve uses a jax.new_ref in a way that JAX cannot carry through "
            "the solver's loops. Read it whole, as value = ref[...], outside any jit or branch, "
            "and use that value. Do not write to it."
        ) from error


def _check_memory(program: Any, arrays: list[Any], argument: MayNotFit) -> None:
    traced = not is_plain_call(arrays)
    advice = argument.advice_on_memory(traced)
    if advice is not None and not jax.sharding.get_abstract_mesh().axis_names:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        require_room(program, shapes if traced else arrays, advice)
