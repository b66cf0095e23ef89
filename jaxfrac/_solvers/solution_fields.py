"""Turn the solvers' flat values into the fields of a `Solution`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import Problem
from .._methods import Method
from .._support.arrays import epsilon
from .._support.derivatives import differentiable_if
from .._support.status import succeeded
from .._volterra import Equation, Values


def solution_fields(
    problem: Problem, equation: Equation, values: Values, status: Array, error: Array | None
) -> dict[str, Any]:
    mesh = problem.method.mesh(equation)
    fields = {
        "t": equation.times(mesh.fractions(values.y.dtype)),
        "y": values.y.T.reshape(-1, *problem.shape),
        "y0": values.y0.reshape(problem.shape),
        "dy0": values.dy0.reshape(problem.shape),
        "_alpha": equation.alpha,
    }
    fields = differentiable_if(succeeded(status), fields)
    return {**fields, "status": status, "error": error, "_mesh": mesh}


def largest_difference(
    equation: Equation, method: Method, values: Values, finer: Values, both_succeeded: Array
) -> Array:
    """The error estimate: how far `values` is from the solution by `method.refined`.

    No order of convergence enters, so the estimate also holds for rough solutions.
    """
    mesh = method.refined(equation).mesh(equation)
    slope = finer.dy0 * equation.length
    fractions = method.mesh(equation).fractions(values.y.dtype)
    reference = jax.vmap(lambda x: mesh.interpolate(x, finer.y.T, slope, equation.alpha))(fractions)
    # The two can agree to the last bit without being exact.
    error = jnp.maximum(abs(values.y.T - reference), epsilon(reference) * abs(reference)).max()
    return jnp.where(both_succeeded, error, jnp.inf)
