"""How far each panel of a moving mesh is from resolving the solution. It only steers the mesh.

The last Legendre coefficients of y show what its polynomial misses. Those of F, if they fall
slowly, show a singularity whose effect outlasts the panel. A step between two polynomials shows the
edge of a layer that lies between the wider panel's last node and its end.

The mesh must also resolve the *response* of y to a change of its conditions, if only roughly. On a
panel that is too wide for a fast mode, collocation lets that mode grow or decay at the wrong rate.
The conditions may then seem to have a firm hold on what they hardly feel, and two meshes can agree
on a wrong solution. A response that is resolved is a true one (compare Mazzia and Trigiante, A
hybrid mesh selection strategy based on conditioning for boundary value ODE problems, 2004).
"""

import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, largest
from .linear import Conditioning
from .meshes import Mesh
from .misfit import Defects, error_of_left_ends, inner_steps
from .residual import MeshEquations
from .stiffness import Stiffness
from .term import Iterate

_RESPONSE_RTOL = 1e-3
# Beside a singular end the coefficients fall slowly, so those past the last add up to more.
_AT_SINGULAR_END = 4
# Extrapolating to an edge misses by up to so many times the last coefficients.
_STEP_FOR_A_TAIL = 4


def errors_of_y(equations: MeshEquations, x: Iterate, stiffness: Stiffness | None) -> Array:
    """With axes (component, panel)."""
    mesh = equations.mesh
    coefficients = abs(mesh.apply(lambda family: family.to_legendre, x.density))
    if equations.problem.left_side is not None:
        coefficients *= _own_share(equations)[..., None]
    middle = mesh.degree // 2
    tail = coefficients[..., -2:].sum(axis=-1)
    decay = jnp.fmin(tail / coefficients[..., middle - 2 : middle].sum(axis=-1), 1)
    lasting = Defects(tail * decay, tail * decay * mesh.widths / 8)
    errors = tails(mesh, equations.polynomials(x))
    errors = jnp.maximum(errors, lasting.effect(equations, stiffness))
    if (of_weights := equations.problem.terms[0].errors_of_weights(equations, x)) is not None:
        errors = jnp.maximum(errors, of_weights)
    may_jump = equations.may_jump()
    if may_jump is not None:
        errors = jnp.maximum(errors, jnp.where(may_jump, abs(error_of_left_ends(mesh, x.y)), 0))
    errors *= jnp.where(mesh.is_at_singular_end, _AT_SINGULAR_END, 1)

    factored = equations.factored(x)
    if factored is None:
        at_edges = mesh.apply(lambda family: family.to_edges, x.y)
    else:
        at_edges = factored.at_edges
    steps = abs(inner_steps(equations, at_edges)) / _STEP_FOR_A_TAIL
    steps = jnp.pad(steps, [(0, 0), (1, 1)])
    return jnp.maximum(errors, jnp.maximum(steps[:, :-1], steps[:, 1:]))


def _own_share(equations: MeshEquations) -> Array:
    """What a density of 1 on a panel adds to the left side there, with axes (component, panel)."""
    mesh = equations.mesh
    index = equations.problem.left_side
    assert index is not None
    matrix = equations.problem.terms[index].matrix(equations.tables[index])
    assert matrix is not None
    at_last_nodes = matrix.reshape(-1, mesh.count, mesh.degree, mesh.count, mesh.degree)[..., -1]
    return jnp.diagonal(at_last_nodes.sum(axis=2), axis1=1, axis2=2)


def excess_of_modes(equations: MeshEquations, conditioning: Conditioning, sizes: Array) -> Array:
    """For each panel. Above 1, the mesh cannot be trusted with the fast modes."""
    mesh = equations.mesh
    response = conditioning.response_of_y
    stiffness = conditioning.stiffness
    assert response is not None
    assert stiffness is not None
    allowed = _RESPONSE_RTOL * jnp.maximum(largest(response), _RESPONSE_RTOL * sizes)
    excess = (tails(mesh, response) / allowed[:, None]).max(axis=0)
    # Radau's points damp a mode that grows too fast for them, and no response shows that.
    growth = jnp.exp(stiffness.log_growth.max(axis=0)) * mesh.widths / mesh.degree
    damped = jnp.minimum(growth**4, 1 / epsilon(growth))
    return jnp.maximum(excess, mesh.points.pick(lambda family: damped * (not family.gauss)))


def tails(mesh: Mesh, values: Array) -> Array:
    """The last two Legendre coefficients on each panel, since symmetry can make one vanish."""
    return abs(mesh.apply(lambda family: family.to_legendre[-2:], values)).max(axis=-1)
