"""Check `jac_sparsity`, and against f itself where the call is plain."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy import sparse

from .._large import coupling_for, missed_entry
from .._problem import Problem
from .._support.arrays import is_plain_call, is_traced
from .._support.layout import Layout


def with_coupling(problem: Problem, pattern: sparse.csr_array | None) -> Problem:
    return dataclasses.replace(problem, coupling=coupling_for(problem.components, pattern))


def read_sparsity(problem: Problem, given: Any, y0: Any = 0.0) -> sparse.csr_array | None:
    """The pattern over the flat real state. f is examined near `y0`."""
    if given is None:
        return None
    if is_traced(given):
        raise TypeError(
            "jac_sparsity fixes array shapes, so it cannot be traced. Make it with NumPy or SciPy, "
            "and close over it."
        )
    element = _elements(problem.layout)
    count = int(element.max()) + 1
    array = given if sparse.issparse(given) else np.asarray(given)
    if array.shape != (count, count) or array.dtype.kind not in "biufc":
        raise ValueError(
            f"jac_sparsity must be a boolean array or a SciPy sparse matrix of shape ({count}, "
            f"{count}), over the flattened state. Got {array.dtype} of shape {array.shape}."
        )
    pattern = sparse.csr_array(array != 0)[element][:, element]
    if is_plain_call(problem, y0) and problem.unknowns is None:
        _check_entries(problem, pattern, element, y0)
    return pattern


def _elements(layout: Layout) -> np.ndarray:
    """For each real component, its place in the flattened state. A complex number has two."""
    sizes = [int(np.prod(shape)) for shape in layout.shapes]
    leaves = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    pairs = zip(leaves, layout.is_complex, strict=True)
    return np.concatenate([np.tile(places, 1 + is_complex) for places, is_complex in pairs])


def _check_entries(problem: Problem, pattern: Any, element: np.ndarray, y0: Any) -> None:
    """At two times, and beside `y0`, where an entry is unlikely to vanish by chance."""
    problem = jax.device_get(problem)
    rng = np.random.default_rng(0)
    channels = 1 + len(problem.lower_orders) + (problem.delays.count if problem.delays else 0)
    y0 = np.broadcast_to(y0, problem.layout.shape).ravel()
    for fraction in 0.0382, 0.9618:
        shift = rng.uniform(0.01, 0.1, (channels, len(y0))) * (abs(y0).max() or 1)
        t = np.asarray(problem.t0 + fraction * (problem.t1 - problem.t0), problem.t0.dtype)
        state = (y0 + shift).astype(t.dtype)
        if (entry := missed_entry(problem.field, t, state, pattern)) is not None:
            row, column = element[list(entry)]
            raise ValueError(
                f"jac_sparsity is wrong: it misses the entry [{row}, {column}], since component "
                f"{row} of f depends on component {column} of y. Mark every such entry."
                + " The leaves of y lie in JAX's order, which sorts a dict's keys."
                * (not problem.layout.is_one_array)
            )
