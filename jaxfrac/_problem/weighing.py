"""Weigh the inputs of a problem, so that none hides another in the derivative that is checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary import Boundary
from .._discretisation import Equation, evaluate
from .._support.derivatives import directional
from .._support.probes import Probe

# y is also moved by this part of its size, to see the inputs that act only off the solution.
_SHIFT = 0.05
_GOLDEN = (5**0.5 - 1) / 2


class Samples(NamedTuple):
    """The solution at the nodes of a quadrature rule on the span, which has length 1."""

    fractions: Array
    weights: Array
    states: Array


def balanced_direction(
    probe: Probe,
    inputs: Any,
    samples: Samples,
    free: Array,
    sizes: Array,
    of_terms: Callable[[Equation, Samples], list[Array]] = lambda *_: [],
) -> tuple[Any, Array]:
    """A change in which each input moves y by about `sizes`, and the most that one really does.

    `inputs` are an equation, its initial values or boundary, and then any breaks. `of_terms` gives
    the `Term.effects` of an equation.

    An input such as a rate at an equilibrium acts only through the error of y. It is weighed by
    what it would do beside the solution, or that error would be blown up to look like a derivative.
    """
    equation, conditions = inputs[:2]
    fractions, weights, states = samples
    length = equation.length
    scale = sizes[:, None]
    response = weights * _response(equation, samples, scale)
    readings = unit = None
    if isinstance(conditions, Boundary):
        readings = conditions.of_polynomial(free, equation.t0, length)
        unit = conditions.residual_scale(readings, sizes, length)

    def parts(moved: Any, shift: Array) -> tuple[Array, Array, Array]:
        """f, and then the kernel's numbers and the data, as parts of their sizes."""
        equation, conditions, *others = moved
        f = evaluate(equation.field, equation.times(fractions), states + shift * scale)
        breaks = filter(eqx.is_inexact_array, jax.tree.leaves(others))
        numbers = [t / length for t in (equation.length, *breaks)]
        numbers += of_terms(equation, samples._replace(states=states + shift * scale))
        if equation.kind is not None:
            numbers.append(equation.kind.effects(equation, equation.times(fractions)))
        if equation.delays is not None:
            lags = jax.vmap(equation.delays.lags)(equation.times(fractions)).mean(axis=0)
            numbers.append(lags / jax.lax.stop_gradient(jnp.where(lags > 0, lags, length)))
        initial = conditions if unit is None else conditions.initial_values(free)
        data = [x * length**k / sizes for k, x in enumerate(initial)]
        if equation.event is not None:
            data.append(equation.event.effects(equation.times(fractions), states[0].T, sizes))
        if unit is not None:
            data.append(conditions.residual(readings) / jnp.where(unit > 0, unit, 1))
        return f, jnp.hstack([equation.alpha, equation.lower_orders, *numbers]), jnp.hstack(data)

    def effect(amounts: Array, shift: Array) -> Array:
        direction = probe.direction(amounts)
        f, kernel, data = directional(lambda moved: parts(moved, shift), inputs, direction)
        of_rates = abs(f) + abs(parts(inputs, shift)[0]) * abs(kernel).sum()
        return (response * of_rates).sum(axis=-1).max() + abs(data).max()

    each = jax.vmap(jax.vmap(effect, (0, None)), (None, 0))
    shifts = jnp.array([0, _SHIFT], sizes.dtype)
    here, beside = each(jnp.eye(probe.groups, dtype=sizes.dtype), shifts)
    most = jnp.where(jnp.isfinite(beside), jnp.maximum(here, beside), here)
    # Two inputs can have opposite derivatives, which equal weights would cancel.
    uneven = 0.5 ** (np.arange(probe.groups, dtype=sizes.dtype) * _GOLDEN % 1)
    direction = probe.direction(uneven / jnp.where(most > 0, most, 1))
    return direction, jnp.where(most > 0, here / most, 1).max()


def _response(equation: Equation, samples: Samples, scale: Array) -> Array:
    """About what a lasting change of 1 in f does to y / `scale`. Stiffness lessens it."""
    times = equation.times(samples.fractions)
    span = equation.length ** equation.alpha[:, None]
    # The signs alternate, since the terms of a diffusion would cancel on a smooth change.
    rough = jnp.broadcast_to(scale * (-1) ** jnp.arange(len(scale))[:, None], samples.states.shape)
    _, pull = jax.jvp(lambda u: evaluate(equation.field, times, u), (samples.states,), (rough,))
    return span / (scale + span * jnp.where(jnp.isfinite(pull), abs(pull), 0))
