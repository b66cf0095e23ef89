"""Decide which eigenvalues of the fine mesh are successes.

The error of one is the sum of

1. twice its distance from the nearest eigenvalue of the coarse mesh;
2. what the iteration has left;
3. the effect of its function's defect f - F between the nodes, over that of a change of 1 in it.

*Success* means that this is at most  atol + rtol max(|lam|, T^-alpha),  that the fine mesh resolves
the eigenfunction to rtol, and that both meshes have as many eigenvalues within its distance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, largest
from .._support.derivatives import directional
from .._whole_span import (
    Iterate,
    LocalErrors,
    MeshEquations,
    Misfit,
    Stiffness,
    Task,
    defects_in_panel,
    slopes_of_rates,
)
from .normalised import PARTS
from .subspace import Ritz

_SAFETY = 2
# The meshes may disagree on an eigenvalue that lies this near the circle, as a part of its size.
_ON_THE_CIRCLE = 1e-3


def size_of(task: Task, eigenvalues: Array) -> Array:
    equation = task.problem.equation
    orders = equation.alpha[: task.problem.states]
    return jnp.maximum(abs(eigenvalues), equation.length ** -orders.max())


def nearest_first(task: Task, eigenvalues: Array, near: Array) -> Array:
    """Their order. At the same distance, the greater imaginary part comes first, or the lesser
    real part."""
    blur = 2 * task.goal.allowed(size_of(task, eigenvalues))
    numbers = jnp.arange(len(eigenvalues))
    precedes = numbers[:, None] < numbers
    distances = jnp.nan_to_num(abs(eigenvalues - near), nan=jnp.inf)
    for key in eigenvalues.real, -eigenvalues.imag, distances:
        is_apart = abs(key[:, None] - key) > jnp.minimum(blur[:, None], blur)
        precedes = jnp.where(is_apart, key[:, None] < key, precedes)
    return jnp.argsort(precedes.sum(axis=0), stable=True)


class Agreement(NamedTuple):
    """Of the two meshes, on one eigenvalue."""

    error: Array
    is_complete: Array


def agreement(
    task: Task, coarse: Ritz, fine: Ritz, shift: Array, near: Array, k: Array
) -> Agreement:
    """On the fine eigenvalue with the number `k`."""
    eigenvalue = fine.eigenvalues[k]
    size = size_of(task, eigenvalue)
    error = _SAFETY * jnp.nanmin(abs(coarse.eigenvalues - eigenvalue))
    error += _SAFETY * fine.residuals[k] * abs(eigenvalue - shift) + 4 * epsilon(size) * size

    radius = abs(eigenvalue - near)
    margin = _ON_THE_CIRCLE * jnp.maximum(size, radius) + error

    def within(ritz: Ritz, radius: Array) -> Array:
        return (abs(ritz.eigenvalues - near) <= radius).sum()

    is_complete = within(coarse, radius - margin) <= within(fine, radius)
    is_complete &= within(fine, radius) <= within(coarse, radius + margin)
    for ritz in coarse, fine:
        is_complete &= ritz.known_radius(shift, near) > radius - error
    return Agreement(error, is_complete)


def sizes_of(task: Task, x: Iterate) -> Array:
    """All components of an eigenfunction count against the largest."""
    eigenvalue = jax.lax.complex(*x.free[-PARTS:])
    of_state = jnp.full(len(x.density), largest(x.y[:-PARTS]).max())
    return jnp.append(of_state, jnp.full(PARTS, size_of(task, eigenvalue)))


def stiffness_of(task: Task, equations: MeshEquations, x: Iterate) -> Stiffness:
    """At an eigenvalue, df/dy damps nothing."""
    stiffness = Stiffness.of(equations, slopes_of_rates(equations, x), sizes_of(task, x))
    zeros = jnp.zeros_like(stiffness.restoring)
    return stiffness._replace(log_damping=zeros, restoring=zeros + 1)


class Resolution(NamedTuple):
    """What one eigenfunction's polynomials miss, on each panel.

    Attributes:
        of_function: as a part of its size.
        of_eigenvalue: the effect of its defects on that.
    """

    of_function: Array
    of_eigenvalue: Array


def resolution(task: Task, equations: MeshEquations, x: Iterate, wanted: Array) -> Resolution:
    equation = equations.equation
    misfit = Misfit.of(equations, x, task.samples)
    defects = functools.partial(defects_in_panel, equations, x)
    stiffness = stiffness_of(task, equations, x)
    local = LocalErrors.of(equations, misfit, stiffness, task.goal.resolution, defects, wanted)

    zero = x.times(0)
    unit = zero.with_term(0, zero.y.at[-PARTS].set(1))
    if equation.kind is not None and equation.kind.extra_channels:  # f reads y from the second
        unit = unit.with_term(1, unit.y)
    weighed = abs(directional(equations.rates, x, unit)) * equations.mesh.quadrature_weights
    span_powers = equation.length ** equation.alpha[: len(weighed)]
    of_unit_change = (span_powers * weighed.sum(axis=(1, 2))).sum()
    return Resolution(
        of_function=local.between_nodes[:-PARTS].max(axis=0) / sizes_of(task, x)[0],
        of_eigenvalue=local.of_defects.sum(axis=0) / of_unit_change,
    )
