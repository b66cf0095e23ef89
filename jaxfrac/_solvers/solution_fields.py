"""Turn the solvers' flat values into the fields of a `Solution`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import Problem
from .._methods import Method
from .._support.arrays import epsilon
from .._support.derivatives import constant, differentiable_if
from .._support.status import succeeded
from .._volterra import Equation, Initial, UniformMesh, Values, evaluate


def state_fields(problem: Problem, t: Array, y: Array, initial: Initial) -> dict[str, Any]:
    """What all methods give. `y` has the axes (time, component)."""
    layout = problem.layout
    fields = {
        "t": t,
        "y": layout.unflatten(y),
        "y0": layout.unflatten(initial[0]),
        "dy0": layout.unflatten(initial[1]),
        "_higher": tuple(x[: layout.size] for x in initial[2:]),
        "_alpha": problem.alpha.ravel(),
    }
    if problem.unknowns is not None:
        fields["unknowns"] = problem.unknowns.unflatten(initial[0][layout.size :])
    return fields


def solution_fields(
    problem: Problem, equation: Equation, values: Values, status: Array, error: Array | None
) -> dict[str, Any]:
    mesh = problem.method.mesh(equation)
    t = equation.times(mesh.fractions(values.y.dtype))
    fields = state_fields(problem, t, values.y.T, values.initial)
    fields["_rates"] = values.rates[: problem.layout.size]
    fields = differentiable_if(succeeded(status), fields)
    if isinstance(mesh, UniformMesh) and not equation.lean:
        fields["_singular_start"] = _is_singular_at_start(*constant((equation, values, mesh.steps)))
    return {**fields, "status": status, "error": error, "_mesh": mesh}


def _is_singular_at_start(equation: Equation, values: Values, steps: int) -> Array:
    """Whether f is not finite at t0, though it is one step later."""
    times = equation.t0 + jnp.arange(2) * equation.length / steps
    states = equation.initial_states(values.initial)
    rates = evaluate(equation.field, times, jnp.stack([states, states], axis=-1))
    return (jnp.isfinite(rates).all(axis=0) == jnp.array([False, True])).all().astype(jnp.int32)


def largest_difference(
    equation: Equation, method: Method, values: Values, finer: Values, both_succeeded: Array
) -> Array:
    """The error estimate: how far `values` is from the solution by `method.refined`.

    A slope at t0 counts times the span. No order of convergence enters, so the estimate also
    holds for rough solutions.
    """
    mesh = method.refined(equation).mesh(equation)
    slope = finer.initial[1] * equation.length
    fractions = method.mesh(equation).fractions(values.y.dtype)
    reference = jax.vmap(lambda x: mesh.interpolate(x, finer.y.T, slope, equation.alpha))(fractions)
    # The two can agree to the last bit without being exact.
    error = jnp.maximum(abs(values.y.T - reference), epsilon(reference) * abs(reference)).max()
    for k in range(1, len(values.initial)):
        # A singular f leaves the finer slope an error too, on the same side.
        difference = 1.1 * abs(values.initial[k] - finer.initial[k]).max()
        error = jnp.maximum(error, difference * equation.length**k)
    return jnp.where(both_succeeded, error, jnp.inf)
