"""The error of the fine solution, as the sum of three parts.

The coarse solution differs from it at the nodes. The polynomials through those nodes miss some of y
between them. And f, sampled far more densely than the nodes, differs from the polynomial for F.
That shows a pulse or a jump which both meshes miss alike.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._panels import Panel, quotients, sample_pulses, scan_panels
from .._support import linalg
from .._support.arrays import einsum, largest
from .._volterra import Equation, Initial
from .equations import Equations

# The coarse solution counts twice, so the fine mesh need remove only a third of the error.
_SAFETY = 2
_ON_A_GPU = 1024  # samples of every panel at once, since the host waits for each round of them


def between_meshes(
    length: Array, size: Array, coarse: tuple[Initial, Array], fine: tuple[Initial, Array]
) -> Array:
    """Each is the initial values, and y at the fine nodes."""
    error = largest(fine[1] - coarse[1])
    # A derivative at t0 counts against its own size, or that of y over the span if that is larger.
    for k, (old, new) in enumerate(zip(coarse[0], fine[0], strict=True)):
        weight = jnp.minimum(length**k, jnp.where(new == 0, jnp.inf, size / abs(new)))
        error = jnp.maximum(error, abs(new - old) * weight)
    return _SAFETY * error


class Misfit(NamedTuple):
    """How the polynomials on the panels fail, with signs. The axes begin (component, panel).

    Attributes:
        steps: of y at each left edge, from the end of the panel before.
        first_tail: the last Legendre coefficients of y's quotient on the first panel, or None.
        defects: f less F, at each left edge and then at equal steps across the panel.
    """

    steps: Array
    first_tail: Array | None
    defects: Array

    @classmethod
    def of(
        cls, equations: Equations, y0: Array, states: Array, rates: Array, samples: int
    ) -> "Misfit":
        """No two samples are more than 1 / `samples` of the span apart."""
        level, y = equations.level, states[0]
        count = math.ceil(samples * level.widths[-1])
        places = np.arange(count) / count
        matrix = level.family.interpolation(places).T.astype(y.dtype)
        sampled = einsum("capj,jx->capx", jnp.concatenate([states, rates[None]]), matrix)
        steps = sampled[0, ..., 0] - jnp.concatenate([y0[:, None], y[:, :-1, -1]], axis=-1)
        # f may be singular at t0, so the first sample is left out.
        fractions = np.maximum(level.places(places).ravel(), places[1] * level.widths[0])
        actual = equations.rates(fractions, sampled[:-1].reshape(*states.shape[:2], -1))
        defects = jnp.where(
            np.arange(actual.shape[-1]) > 0, actual - sampled[-1].reshape(actual.shape), 0
        )
        first_tail = None
        if not equations.equation.smooth:
            nodes = jnp.asarray(level.family.nodes, y.dtype)
            shapes = quotients(nodes, jnp.bool(True), equations.equation.alpha, y0, y[:, 0])
            first_tail = einsum("aj,kj->ak", shapes, level.family.to_legendre[-2:].astype(y.dtype))
        return cls(steps, first_tail, defects.reshape(sampled.shape[1:]))

    def between_nodes(self, alpha: Array) -> Array:
        """`Curve` also passes through the left edge, which leaves under half of the step there."""
        steps = abs(self.steps) / 2
        if self.first_tail is not None:
            # Below order 1 it takes t^alpha out of the first panel. What is left falls slowly.
            factored = 2 / alpha * abs(self.first_tail).sum(axis=-1)
            steps = steps.at[:, 0].set(jnp.where(alpha < 1, factored, steps[:, 0]))
        return steps.max(axis=-1)

    def effect_of_defects(self, equations: Equations) -> Array:
        """A bound on I^alpha of their absolute value."""
        level, count = equations.level, self.defects.shape[-1]
        # A jump can hide between an edge and the first node, where only the edge's sample sees it.
        shares = np.append(max(1 / count, level.family.nodes[0]), np.full(count - 1, 1 / count))
        areas = abs(self.defects) * np.outer(level.widths, shares).astype(self.defects.dtype)
        return _effect(equations.equation, abs(self.defects).max(axis=-1), areas)


def effect_of_pulses(
    equations: Equations, resolution: Array | None, wanted: Array, defects: Callable[..., Array]
) -> Array | int:
    """The same from samples `resolution` apart, of `defects(the panel's number, places)`."""
    if resolution is None:
        return 0
    scheme, mesh = equations.scheme, equations.mesh

    def sample(inputs: tuple[Array, Panel], **options: int) -> Any:
        own = functools.partial(defects, inputs[0])
        return sample_pulses(scheme, inputs[1], own, resolution, wanted, **options)[:2]

    def in_turn() -> Any:
        count = jnp.where(wanted, mesh.count, 0)
        return scan_panels(lambda _, one: (None, sample(one)), None, inputs, count)[1]

    inputs = jnp.arange(mesh.capacity), mesh.all
    heights, areas = linalg.by_platform(
        cpu=in_turn, other=lambda: jax.vmap(functools.partial(sample, at_once=_ON_A_GPU))(inputs)
    )
    return _effect(equations.equation, heights.T, areas.T[..., None] / equations.equation.length)


def _effect(equation: Equation, heights: Array, areas: Array) -> Array:
    """The axes begin (component, panel), and the span has the length 1."""
    if equation.smooth:
        return areas.reshape(len(areas), -1).sum(axis=-1) * equation.length**equation.alpha
    # Below order 1, the worst that an area can do is to lie together at its greatest height.
    exponent = jnp.minimum(equation.alpha, 1)[:, None]
    effects = heights ** (1 - exponent) * areas.sum(axis=-1) ** exponent
    return effects.sum(axis=-1) * equation.length**equation.alpha
