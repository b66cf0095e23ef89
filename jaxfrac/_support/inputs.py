"""Convert and check the numbers in a call.

Each rule is written once. On concrete values it raises; on traced ones it joins `valid`, which the
solver turns into `Status.INVALID_INPUT`. Concrete values stay in NumPy, so checks compile nothing.
"""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_traced
from .checks import any_array, real_array, show
from .layout import Layout, Shape, is_array_like
from .programs import standard_promotion


class Inputs:
    """The precision of one call, and whether its traced numbers are valid."""

    def __init__(self, *everything: Any) -> None:
        # Python numbers have no precision of their own, as in JAX.
        precisions = [
            jnp.finfo(leaf.dtype.type).bits
            for leaf in jax.tree.leaves(everything)
            if eqx.is_inexact_array(leaf) and not getattr(leaf, "weak_type", False)
        ]
        narrow = max(precisions, default=64) <= 32
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))
        self.valid: Any = np.True_

    def require(self, rule: Callable[..., Any], *values: Any, otherwise: str) -> Any:
        """`rule(*values)` must hold everywhere. `otherwise` is formatted with the values.

        Returns where it holds, for functions that judge each element by itself.
        """
        with standard_promotion():
            holds = rule(*values)
        if is_traced(values):
            self.valid = self.valid & jnp.all(holds)
        elif not np.asarray(holds).all():
            # NumPy ends a whole number with a point, and so does a sentence.
            raise ValueError(re.sub(r"(\d\.)\.(?!\.)", r"\1", otherwise.format(*map(show, values))))
        return holds

    def require_range(
        self, name: str, value: Any, above: int, up_to: int, advice: str = "", exempt: Any = False
    ) -> Any:
        """Entries that are `exempt` may lie outside it."""
        message = f"{name} must satisfy {above} < {name} <= {up_to}, got {{}}.{advice}"
        return self.require(
            lambda x: ((x > above) & (x <= up_to)) | exempt, value, otherwise=message
        )

    def state(self, name: str, value: Any, or_complex: bool = True) -> Any:
        """An array, or a pytree of them, as `number` makes each."""

        def leaf(path: Any, x: Any) -> Any:
            return self.number(name + jax.tree_util.keystr(path), x, or_complex)

        state = jax.tree.map_with_path(leaf, value, is_leaf=is_array_like)
        if not jax.tree.leaves(state):
            raise ValueError(f"{name} must hold at least one number, got {value!r}.")
        return state

    def number(self, name: str, value: Any, or_complex: bool = False) -> Any:
        """`value` as a finite array of the working precision."""
        array = real_array(name, value, or_complex)
        dtype = np.result_type(self.dtype, np.complex64) if np.iscomplexobj(array) else self.dtype
        with np.errstate(over="ignore"):
            array = array.astype(dtype)
        # Every call builds this message, and NumPy is slow to print a dtype.
        message = f"{name} must be finite in float{8 * self.dtype.itemsize}, got {{}}."
        self.require(lambda x: abs(x) < np.inf, array, otherwise=message)
        return array

    def scalar(self, name: str, value: Any) -> Any:
        array = self.number(name, value)
        if array.ndim:
            raise ValueError(
                f"{name} must be one number, got shape {array.shape}. To solve a batch of "
                "problems, use jax.vmap or jaxfrac.sweep."
            )
        return array

    def interval(self, name: str, value: Any, if_reversed: str = "") -> tuple[Any, Any]:
        if length_of(value) != 2:
            raise ValueError(f"{name} must be a pair (start, end), got {show(value)}.")
        start, end = (self.scalar(name, value[i]) for i in range(2))
        message = f"{name} must end after it starts, got ({{}}, {{}}): it is empty or reversed."
        self.require(lambda a, b: a < b, start, end, otherwise=message + if_reversed)
        message = f"The length of {name} = ({{}}, {{}}) overflows. Use a larger unit."
        most = float(np.finfo(self.dtype).max)
        self.require(lambda a, b: b / 2 - a / 2 < most / 4, start, end, otherwise=message)
        return start, end

    def span(self, t_span: Any) -> tuple[Any, Any]:
        advice = (
            " For a value given at the end, use jaxfrac.solve_tvp. For a derivative whose memory "
            'runs from the end, pass kind=jaxfrac.Caputo(side="right").'
        )
        return self.interval("t_span", t_span, advice)

    def parameters(self, tree: Any) -> Any:
        """Make the Python numbers in a pytree arrays, so that new values do not recompile.

        Inside an Equinox module integers stay as they are: there they give sizes and counts.
        """

        def trace_float(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray):
                return any_array("An array in args", leaf)
            return np.asarray(leaf, self.dtype) if type(leaf) is float else leaf

        def trace(leaf: Any) -> Any:
            if type(leaf) is int and abs(leaf) > jnp.iinfo(jnp.result_type(int)).max:
                return leaf  # no array can hold it
            if type(leaf) in (int, complex):
                return np.asarray(leaf)
            return jax.tree.map(trace_float, leaf)

        return jax.tree.map(trace, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


def common_layout(**states: Any) -> Layout:
    """The state's layout. Each of `states` has it, or is one number for all components."""
    structured = {name: x for name, x in states.items() if not is_array_like(x)}
    first, example = next(iter(structured.items()), ("", 0))
    tree: Any
    paths, tree = jax.tree.flatten_with_path(example)
    for name, x in states.items():
        if structured and jax.tree.structure(x) != tree and (name in structured or x.ndim):
            raise ValueError(
                f"{name} must be one number, or have the structure of {first}, {tree}. "
                f"Got {show(x)}."
            )
    shapes = []
    kinds = []
    for k, (path, _) in enumerate(paths):
        suffix = jax.tree_util.keystr(path)
        leaves = {
            name + suffix: jax.tree.leaves(x)[k * (name in structured)]
            for name, x in states.items()
        }
        shapes.append(common_shape(**leaves))
        kinds.append(any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in leaves.values()))
    return Layout(tree, tuple(shapes), tuple(kinds))


def common_shape(**arrays: Any) -> Shape:
    """The shape that each array has, unless it is one number."""
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len(set(shapes.values())) > 1:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"These must each be a scalar or have the state's shape, but {found}.")
    name, shape = next(iter(shapes.items()), ("", ()))
    if 0 in shape:
        raise ValueError(f"{name} must hold at least one number, got shape {shape}.")
    return shape


def length_of(value: Any) -> int | None:
    """The length of a tuple, list or array, and None for anything else."""
    is_sequence = isinstance(value, tuple | list) or (eqx.is_array(value) and value.ndim > 0)
    return len(value) if is_sequence else None
