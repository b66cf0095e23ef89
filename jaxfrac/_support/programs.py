"""Compile the package's programs."""

import contextlib
from collections.abc import Callable, Iterator
from typing import ParamSpec

import equinox as eqx
import jax

from .arrays import Tree

Arguments = ParamSpec("Arguments")


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Shield the solvers' own broadcasting from a caller's strict promotion settings."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def compiled(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """`jit` for an entry point. Arrays are traced, and all other leaves are static."""
    return eqx.filter_jit(standard_promotion()(function))
