"""A function as a pytree."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.sharding import varying
from .evaluation import evaluate
from .one_at_a_time import one_at_a_time
from .structure import Numbers, Structure, read


class TracedFunction(eqx.Module):
    """A function whose leaves are all the numbers that it uses, closed-over ones included.

    Derivative rules can only reach what is passed to them.

    Attributes:
        constants: the arrays that it reads.
        literals: the bits of its Python numbers, in one vector for each of `literal_dtypes`. As
            integers they are left alone by everything that differentiates or masks the leaves.
        in_solver: take the precautions of `trace`.
    """

    constants: tuple[Array, ...]
    literals: tuple[Array, ...]
    literal_dtypes: tuple[np.dtype, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    result_tree: Any = eqx.field(static=True)
    in_solver: bool = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        if self.in_solver and self.structure.calls_lapack and _batched_lapack_can_hang():
            results = one_at_a_time(TracedFunction._evaluate, self, leaves)
        else:
            results = self._evaluate(leaves)
        return self.result_tree.unflatten(results)

    def _evaluate(self, arguments: list[Array]) -> list[Array]:
        pairs = zip(self.literal_dtypes, self.literals, strict=True)
        numbers = {dtype: jnp.asarray(bits).view(dtype) for dtype, bits in pairs}
        return evaluate(
            self.structure, {None: self.constants, **numbers}, arguments, self.in_solver
        )

    def result_shapes(self) -> Any:
        types = self.structure.result_types
        return self.result_tree.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types])


def trace(
    function: Callable[..., Any], *examples: Any, parameters: Any = (), in_solver: bool = True
) -> TracedFunction:
    """`lambda *arguments: function(*arguments, *parameters)`, for arguments like `examples`.

    Args:
        examples: pytrees of anything with a shape and a dtype.
        parameters: any pytrees. The function gets their arrays as tracers, and the rest as it is.
        in_solver: the solvers will call it. Its integers then do not wrap around, and it is safe
            to map over time steps.
    """
    arrays, rest = eqx.partition(tuple(parameters), eqx.is_array)
    examples = jax.tree.map(_shape_and_dtype, examples)

    def call(arrays: Any, arguments: Any) -> Any:
        return function(*varying(arguments), *eqx.combine(arrays, rest))

    jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(arrays, examples)
    numbers = Numbers()
    structure = read(jaxpr, numbers, bound=jax.tree.leaves(arrays))
    bits: list[Any] = [
        np.array(values, dtype).view(_bits(dtype)) for dtype, values in numbers.literals.items()
    ]
    return TracedFunction(
        tuple(numbers.constants),
        tuple(bits),
        tuple(numbers.literals),
        structure,
        jax.tree.structure(shapes),
        in_solver,
    )


def _shape_and_dtype(x: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(x.shape, dtype)


def _bits(dtype: np.dtype) -> str:
    return f"uint{8 * dtype.itemsize // (2 if dtype.kind == 'c' else 1)}"


def _batched_lapack_can_hang() -> bool:
    return jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"
