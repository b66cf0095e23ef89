"""How a solution prints."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._support.arrays import is_traced
from .._support.layout import Layout
from .._support.status import Status


def summary(solution: Any) -> str:
    name = type(solution).__name__
    arrays = [solution.status, *(jax.tree.leaves(solution.y) or [None])]
    if not all(isinstance(x, np.ndarray | jax.Array) for x in arrays):
        return f"{name}(y={solution.y!r})"
    if is_traced(solution):
        return f"{name}(traced, y of shape {Layout.of(solution.y)})"
    counts = zip(*np.unique(np.asarray(solution.status), return_counts=True), strict=True)
    batch = solution.status.ndim > 0
    status = ", ".join(f"{n} " * batch + Status(int(s)).name for s, n in counts)
    shapes = _each_leaf(lambda x: f"{x.dtype}{x.shape}", solution.y)
    lines = [f"status: {status}", f"t: {_range(solution.t)}", f"y: {shapes}"]
    for field in ("y0", "dy0", "unknowns", "panels", "events", "shots", "residual", "error"):
        if (value := getattr(solution, field, None)) is not None:
            lines.append(f"{field}: {_each_leaf(_range, value)}")
    title = f"{name}, a batch of {solution.status.shape}" if batch else name
    return "\n  ".join([title, *lines])


def _range(array: Array) -> str:
    values = np.asarray(array)
    if np.iscomplexobj(values):
        return f"({_range(array.real)}) + ({_range(array.imag)})j"
    values = values[~np.isnan(values)]
    low, high = (values.min(), values.max()) if values.size else (math.nan, math.nan)
    return f"{low:.6g} to {high:.6g}" if low < high else f"{low:.12g}"


def _each_leaf(describe: Callable[[Any], str], tree: Any) -> str:
    return str(jax.tree.map(lambda x: describe(np.asarray(x)), tree)).replace("'", "")
