"""Turn the solvers' flat values into the fields of a `Solution`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation, Values
from .._problem import Problem
from .._support.arrays import epsilon
from .._support.derivatives import differentiable_if
from .._support.status import succeeded
from .grid import Grid


def solution_fields(
    grid: Grid,
    problem: Problem,
    equation: Equation,
    values: Values,
    status: Array,
    error: Array | None,
) -> dict[str, Any]:
    mesh = grid.mesh(equation)
    t = equation.times(mesh.fractions(values.y.dtype))
    fields = problem.state_fields(t, values.y.T, values.initial)
    fields["_rates"] = values.rates[: problem.layout.size]
    fields = differentiable_if(succeeded(status), fields)
    return {**fields, "status": status, "error": error, "_mesh": mesh}


def largest_difference(
    equation: Equation, grid: Grid, values: Values, finer: Values, both_succeeded: Array
) -> Array:
    """The error estimate: how far `values` is from the solution by `grid.refined`.

    A slope at t0 counts times the span. No order of convergence enters, so the estimate also
    holds for rough solutions.
    """
    mesh = grid.refined(equation).mesh(equation)
    slope = finer.initial[1] * equation.length
    fractions = grid.mesh(equation).fractions(values.y.dtype)
    reference = jax.vmap(lambda x: mesh.interpolate(x, finer.y.T, slope, equation.alpha))(fractions)
    # The two can agree to the last bit without being exact.
    error = jnp.maximum(abs(values.y.T - reference), epsilon(reference) * abs(reference)).max()
    for k in range(1, len(values.initial)):
        # A singular f leaves the finer slope an error too, on the same side.
        difference = 1.1 * abs(values.initial[k] - finer.initial[k]).max()
        error = jnp.maximum(error, difference * equation.length**k)
    return jnp.where(both_succeeded, error, jnp.inf)
