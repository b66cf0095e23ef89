"""A function as a pytree."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.sharding import varying
from .evaluation import Evaluator
from .precautions import refuse_collectives, with_precautions
from .repeats import Origin, warn_if_it_keeps_compiling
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
    origin: Origin = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        warn_if_it_keeps_compiling(self.origin, self.structure)
        evaluate: Callable[..., list[Array]] = TracedFunction._evaluate
        if self.in_solver:
            evaluate = with_precautions(evaluate, self.structure, self.origin.name)
        return self.result_tree.unflatten(evaluate(self, jax.tree.leaves(arguments)))

    def _evaluate(self, arguments: list[Array]) -> list[Array]:
        pairs = zip(self.literal_dtypes, self.literals, strict=True)
        numbers = {dtype: jnp.asarray(bits).view(dtype) for dtype, bits in pairs}
        evaluator = Evaluator({None: self.constants, **numbers}, wide_integers=self.in_solver)
        return evaluator.function(self.structure)(*arguments)

    def result_shapes(self) -> Any:
        types = self.structure.result_types
        return self.result_tree.unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types])


def trace(
    function: Callable[..., Any],
    *examples: Any,
    parameters: Any = (),
    in_solver: bool = True,
    name: str = "fn",
) -> TracedFunction:
    """`lambda *arguments: function(*arguments, *parameters)`, for arguments like `examples`.

    Args:
        examples: pytrees of anything with a shape and a dtype.
        parameters: any pytrees. The function gets their arrays as tracers, and the rest as it is.
        in_solver: the solvers will call it. Its integers then do not wrap around, and it is safe
            in the ways of `precautions`.
        name: what messages call the user's function, which is the first parameter if there is any.
    """
    arrays, rest = eqx.partition(tuple(parameters), eqx.is_array)
    examples = jax.tree.map(_shape_and_dtype, examples)

    def call(arrays: Any, arguments: Any) -> Any:
        return function(*varying(arguments), *eqx.combine(arrays, rest))

    jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(arrays, examples)
    numbers = Numbers()
    structure = read(jaxpr, numbers, bound=jax.tree.leaves(arrays))
    if in_solver:
        refuse_collectives(structure, name)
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
        Origin.of(name, parameters[0] if parameters else function),
    )


def _shape_and_dtype(x: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(x.shape, dtype)


def _bits(dtype: np.dtype) -> str:
    return f"uint{8 * dtype.itemsize // (2 if dtype.kind == 'c' else 1)}"
