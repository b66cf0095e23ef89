"""Weigh the inputs of a problem, so that none hides another in the derivative that is checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary import Boundary
from .._support.derivatives import directional
from .._support.probes import Probe
from .._volterra import evaluate

# y is also moved by this part of its size, to see the inputs that act only off the solution.
_SHIFT = 0.05
_GOLDEN = (5**0.5 - 1) / 2


def balanced_direction(
    probe: Probe, inputs: Any, fractions: Any, states: Array, free: Array, sizes: Array
) -> tuple[Any, Array]:
    """A change in which each input moves y by about `sizes`, and the most that one really does.

    `inputs` are an equation, its initial values or boundary, and then any breaks. `states` is the
    solution at a few `fractions` of the span.

    An input such as a rate at an equilibrium acts only through the error of y. It is weighed by
    what it would do beside the solution, or that error would be blown up to look like a derivative.
    """
    equation, conditions = inputs[:2]
    t0, length, scale = equation.t0, equation.length, sizes[:, None]
    times, span = equation.times(fractions), length ** equation.alpha[:, None]
    # The signs alternate, since the terms of a diffusion would cancel on a smooth change.
    rough = jnp.broadcast_to(scale * (-1) ** jnp.arange(len(scale))[:, None], states.shape)
    restoring = jax.jvp(lambda u: evaluate(equation.field, times, u), (states,), (rough,))[1]
    response = span / (scale + span * jnp.where(jnp.isfinite(restoring), abs(restoring), 0))

    def parts(moved: Any, shift: Array) -> tuple[Array, Array, Array]:
        """f, and then the kernel's numbers and the data, as parts of their sizes."""
        equation, conditions, *breaks = moved
        f = evaluate(equation.field, equation.times(fractions), states + shift * scale)
        kernel = [
            equation.alpha,
            equation.lower_orders,
            *(t / length for t in (equation.length, *breaks)),
        ]
        initial = (
            conditions.initial_values(free) if isinstance(conditions, Boundary) else conditions
        )
        data = [x * length**k / sizes for k, x in enumerate(initial)]
        if isinstance(conditions, Boundary):
            data.append(conditions.residual(readings) / jnp.where(unit > 0, unit, 1))
        return f, jnp.hstack(kernel), jnp.hstack(data)

    def effect(weights: Array, shift: Array) -> Array:
        f, kernel, data = directional(
            lambda moved: parts(moved, shift), inputs, probe.direction(weights)
        )
        of_rates = abs(f) + abs(parts(inputs, shift)[0]) * abs(kernel).sum()
        return (response * of_rates).mean(axis=-1).max() + abs(data).max()

    if isinstance(conditions, Boundary):
        readings = conditions.of_polynomial(free, t0, length)
        unit = conditions.residual_scale(readings, sizes, length)
    each = jax.vmap(jax.vmap(effect, (0, None)), (None, 0))
    here, beside = each(
        jnp.eye(probe.groups, dtype=sizes.dtype), jnp.array([0, _SHIFT], sizes.dtype)
    )
    most = jnp.where(jnp.isfinite(beside), jnp.maximum(here, beside), here)
    # Two inputs can have opposite derivatives, which equal weights would cancel.
    uneven = 0.5 ** (np.arange(probe.groups, dtype=sizes.dtype) * _GOLDEN % 1)
    direction = probe.direction(uneven / jnp.where(most > 0, most, 1))
    return direction, jnp.where(most > 0, here / most, 1).max()
