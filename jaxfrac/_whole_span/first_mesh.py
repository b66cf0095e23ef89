"""The mesh from which a moving one sets out, and the choice of its points.

Radau's points damp every mode that is too fast for a panel. That is right for one that decays. But
a boundary problem can hold one that grows, and needs it to grow: Gauss's points let it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._panels import Points
from .._support.arrays import epsilon, never_zero
from .._support.loops import fori_loop
from .indicator import tails
from .meshes import (
    NO_BREAK,
    Edges,
    MovingMesh,
    degrees,
    first_edges,
    graded_cuts,
    moved_edges,
    usual_panels,
    with_breaks,
)
from .residual import MeshEquations, SpanProblem
from .stiffness import Stiffness, slopes_of_rates
from .task import Task
from .term import Iterate

# Modes that grow by no more than exp of this over the span are safe on Radau's points.
_SLOW_GROWTH = 8
_MOVES_FOR_A_GUESS = 12
# A polynomial misses a power of t by far more at t0 itself, where no initial value holds it.
_FOR_A_FREE_END = 1e-3
# Enough for a layer at each end, a millionth of the span wide, to ten digits.
USUAL_MOVING_PANELS = 24


class OnMesh(NamedTuple):
    mesh: MovingMesh
    x: Iterate


def first_start(task: Task, panels: int) -> OnMesh:
    mesh = _first_mesh(task, panels)
    return OnMesh(mesh, task.start(MeshEquations.of(task.problem, mesh)))


def even_mesh(task: Task, panels: int) -> MovingMesh:
    dtype = task.goal.rtol.dtype
    degree = degrees(dtype)[0]
    if task.problem.boundary is None:
        points = Points(degree, gauss=False)
    else:
        points = Points(degree, gauss=None, is_gauss=jnp.bool(False))
    edges = jnp.asarray(np.linspace(0, 1, panels + 1, dtype=dtype))
    numbers = None if task.problem.breaks is None else jnp.full(panels + 1, NO_BREAK, jnp.int32)
    return MovingMesh(edges, points, task.problem.equation.smooth, numbers)


def _first_mesh(task: Task, panels: int) -> MovingMesh:
    """For the layers that df/du at the start suggests, and for those of a guessed function."""
    mesh = even_mesh(task, panels)
    equations = MeshEquations.of(task.problem, mesh)
    start = task.start(equations)
    sizes = never_zero(equations.sizes(start))
    stiffness = Stiffness.of(equations, slopes_of_rates(equations, start), sizes)
    at_start = jnp.maximum(stiffness.log_rate, stiffness.log_bound)[:, 0].max()
    # Only a mode that grows makes a layer at the end, and only a condition there can hold it.
    at_end = stiffness.log_bound[:, -1].max() * (task.problem.boundary is not None)
    layers = jnp.exp(-jnp.stack([at_start, at_end]))
    layers = jnp.maximum(layers, epsilon(layers) ** 0.75)
    mesh = with_points_for(stiffness, mesh, _first_edges(task, panels, layers))
    if task.guess is None or task.guess.function is None:
        return mesh

    def fit_guess(_: Array, mesh: MovingMesh) -> MovingMesh:
        equations = MeshEquations.of(task.problem, mesh)
        x = task.start(equations)
        errors = (tails(mesh, x.y) / never_zero(equations.sizes(x))[:, None]).max(axis=0)
        # A guess that is resolved already leaves the mesh as it is.
        errors = jnp.fmax(errors, epsilon(errors) ** 0.5)
        return mesh.on(moved_edges(mesh, errors))

    return fori_loop(0, _MOVES_FOR_A_GUESS, fit_guess, mesh)


def _first_edges(task: Task, panels: int, layers: Array) -> Edges:
    """Panels beyond the usual number go to the breaks, as far as those have a use for them."""
    problem = task.problem
    rtol = task.goal.rtol
    order = _lowest_power(problem)
    if problem.equation.algebraic is not None:
        rtol *= _FOR_A_FREE_END
    breaks = problem.break_fractions
    if breaks is None:
        return Edges(first_edges(panels, layers, order, rtol), None)
    equal = usual_panels(rtol.dtype)
    most = max((panels - USUAL_MOVING_PANELS) // len(breaks) - 1, 0)
    cuts = graded_cuts(equal, problem.equation.smooth, rtol.dtype, most)
    others = first_edges(panels - len(breaks) * (1 + len(cuts)), layers, order, rtol)
    return with_breaks(others, breaks, cuts, 1 / equal)


def _lowest_power(problem: SpanProblem) -> Array:
    """Of t - t0 in y. A component of order 0 has those of what f reads."""
    equation = problem.effective
    lowest = equation.positive_orders.min()
    if equation.algebraic is None:
        return lowest
    return jnp.stack([lowest, *(integral.order for integral in equation.integrals)]).min()


def with_points_for(stiffness: Stiffness, mesh: MovingMesh, edges: Edges) -> MovingMesh:
    """A mesh with these `edges`, for the `stiffness` that was found on `mesh`."""
    points = mesh.points
    if points.gauss is None:
        growth = (jnp.exp(stiffness.log_bound.max(axis=0)) * mesh.widths).sum()
        points = dataclasses.replace(points, is_gauss=growth > _SLOW_GROWTH)
    return dataclasses.replace(mesh.on(edges), points=points)
