"""What df/du says of the solution: how fast it can change, and how well it damps a defect.

A term that follows F with the order b, and on which f depends with the slope J, answers a change
within the *response time* |J|^(-1/b). Times here are fractions of the span.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import einsum
from .._support.derivatives import directional
from .residual import MeshEquations
from .term import Iterate

# df/du, with axes (argument, component of f, component of the argument, panel, node).
Slopes = Array


def slopes_of_rates(equations: MeshEquations, x: Iterate) -> Slopes:
    """One that is not finite, as at the foot of a square root, counts as zero."""
    # f acts at each node alone, so one direction serves for all nodes.
    arguments = equations.arguments(x)
    count, components, *nodes = arguments.shape

    def along(unit: Array) -> Array:
        direction = jnp.broadcast_to(unit.reshape(count, components, 1, 1), arguments.shape)
        return directional(equations.rates_of, arguments, direction)

    slopes = jax.vmap(along)(jnp.eye(count * components, dtype=arguments.dtype))
    slopes = slopes.reshape(count, components, -1, *nodes).swapaxes(1, 2)
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


class Stiffness(NamedTuple):
    """Each has the axes (component, panel). A rate is 1 over a response time, and at least 1.

    Attributes:
        log_damping: of the rate at which a brief defect in f stops moving y.
        restoring: a lasting defect moves y by so much less than it would for f = 0.
        log_growth: of the rate at which a component makes itself grow.
        log_rate: of the rate at which it acts on itself in either way.
        log_bound: of Gershgorin's bound on the rate of growth, for a system as a whole.
    """

    log_damping: Array
    restoring: Array
    log_growth: Array
    log_rate: Array
    log_bound: Array

    @classmethod
    def of(cls, equations: MeshEquations, slopes: Slopes, sizes: Array) -> "Stiffness":
        """`sizes` are those of the components, and positive."""
        equation = equations.problem.effective
        states = equations.problem.states
        of_terms = [term.order(equation)[:states, None] for term in equations.problem.by_channel]
        orders = jnp.stack([jnp.broadcast_to(order, (states, 1)) for order in of_terms])
        span_powers = jnp.where(orders > 0, equation.length**orders, 0)

        slopes = slopes[:, :, :states]
        own = jnp.moveaxis(jnp.diagonal(slopes, axis1=1, axis2=2), -1, 1)
        # Above order 2, a negative slope brings growth too.
        growing = jnp.where(orders[..., None] > 2, abs(own), own)

        def least(slope: Array) -> Array:
            """The weakest node decides, since a panel may hold a turning point."""
            return jnp.maximum(slope.min(axis=-1) * span_powers, 1)

        def log_rate(slope: Array) -> Array:
            return (jnp.log(least(slope)) / jnp.where(orders > 0, orders, 1)).max(axis=0)

        bound = growing
        damping = abs(own)
        if states > 1:
            is_other = 1 - jnp.eye(states, dtype=own.dtype)
            bound += (abs(slopes) * is_other[..., None, None]).sum(axis=2)
            # What a component passes on to others, as in a reaction, is not damped but moved.
            ratios = sizes[:states] / sizes[:states, None] * is_other
            passed_on = (abs(slopes) * ratios[..., None, None]).sum(axis=1)
            damping /= 1 + (passed_on * span_powers[..., None]).sum(axis=0)
        if not equations.problem.is_local:
            damping = jnp.zeros_like(damping)
        return cls(
            log_damping=log_rate(damping),
            restoring=least(damping).max(axis=0),
            log_growth=log_rate(growing),
            log_rate=log_rate(abs(own)),
            log_bound=log_rate(bound),
        )


def received(equations: MeshEquations, x: Iterate) -> Array:
    """What the other components contribute to each, by df/du halfway along the span."""
    equation = equations.equation
    mesh = equations.mesh
    middle = (mesh.edges[1:-1] <= 0.5).sum()
    t = equation.times(mesh.nodes[middle, 0])
    arguments = equations.arguments(x)
    jacobian = abs(jax.jacfwd(lambda u: equation.field(t, u))(arguments[:, :, middle, 0]))
    counts = ~jnp.eye(equation.components, dtype=bool)[:, None] & jnp.isfinite(jacobian)
    sizes = abs(arguments).max(axis=(2, 3))
    rates = einsum("acb,cb->a", jnp.where(counts, jacobian, 0), sizes)
    return jnp.minimum(rates * equation.length**equation.alpha, sizes[0].max())
