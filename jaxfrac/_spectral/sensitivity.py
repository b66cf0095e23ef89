"""Check that the fine mesh resolves the derivative too, which can be rougher than y."""

import jax.numpy as jnp
from jax import Array

from .._problem import Samples, balanced_direction
from .._support.arrays import largest
from .._support.derivatives import directional
from .._support.probes import Probe
from .equations import NodalValues
from .estimate import Misfit, effect_of_pulses
from .linearised import Inputs, Linearised

# Of rtol. A derivative may be off by 100, and the rest is room for one that the others hide.
_ALLOWED = 25


def is_resolved(
    at: Linearised, probe: Probe, gain: Array, samples: int, resolution: Array | None
) -> Array:
    """Whether the derivative is accurate along a direction in which every input counts alike."""
    equations, sizes = at.equations, at.point.sizes

    def misfit(moved: tuple[Inputs, Array, NodalValues]) -> Misfit:
        own, (free, states, _) = at.moved(moved[0]), moved[2]
        return Misfit.of(own, own.initial_values(free)[0], states, own.split(moved[1])[1], samples)

    states = at.values.states.reshape(*at.values.states.shape[:2], -1)
    fractions, weights = jnp.asarray(equations.level.quadrature, sizes.dtype)
    nodes = Samples(fractions, weights, states)
    direction, share = balanced_direction(probe, at.inputs, nodes, at.values.free, sizes)
    d_x, d_values = at.respond(direction, trial=True)
    point, change = (at.inputs, at.x, at.values), (direction, d_x, d_values)

    def defects(*where: Array) -> Array:
        return directional(
            lambda moved: at.moved(moved[0]).defects_in(moved[1], moved[2].states, *where),
            point,
            change,
        )

    found = directional(misfit, point, change)
    of_pulses = effect_of_pulses(equations, resolution, at.point.success, defects)
    # With no coarse solution to compare with, what the polynomials miss counts as a defect too.
    of_defects = jnp.maximum(found.effect_of_defects(equations), of_pulses)
    error = gain * (found.between_nodes(equations.equation.alpha) + of_defects)
    size = (largest(d_values.states[0]) / sizes).max()
    return share * (error / sizes).max() <= _ALLOWED * at.point.rtol * size
