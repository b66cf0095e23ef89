"""Check that a mesh resolves the derivative too, which can be rougher than y.

The derivative is found along one direction in which every input counts alike. It has no coarse
solution to compare with, so its estimate is its own misfit, times the gain of the equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem import Samples, balanced_direction
from .._support.arrays import largest
from .._support.derivatives import directional
from .._support.probes import Probe
from .derivative import forcing
from .linear import Accuracy, Linearisation, LinearSolver
from .misfit import LocalErrors, Misfit, defects_in_panel
from .residual import Iterate, MeshEquations, SpanProblem
from .stiffness import Stiffness
from .task import Task

# Of rtol. A derivative may be off by 100, and the rest is room for one that the others hide.
_ALLOWED = 25


class AtSolution(NamedTuple):
    """On the fine mesh, as in `Estimate`. The `gain` is that of the `Conditioning`."""

    at: Linearisation
    sizes: Array
    stiffness: Stiffness | None
    gain: Array


class DerivativeError(NamedTuple):
    """In units of what is allowed: over the whole span, and from each panel."""

    excess: Array
    local: Array


def derivative_error(
    task: Task, solver: LinearSolver, probe: Probe, found: AtSolution, wanted: Array
) -> DerivativeError:
    problem = task.problem
    rtol = task.goal.rtol
    sizes = found.sizes
    equations = found.at.equations
    x = found.at.x
    mesh = equations.mesh
    arguments = equations.arguments(x)
    arguments = arguments.reshape(*arguments.shape[:2], -1)
    samples = Samples(mesh.nodes.ravel(), mesh.quadrature_weights.ravel(), arguments)
    direction, share = balanced_direction(probe, problem, samples, x.free, sizes)
    right = forcing(problem, mesh, x, direction)
    change = solver.solve(found.at, right, Accuracy(rtol, sizes, wanted, is_trial=True))

    def misfit(moved: tuple[SpanProblem, Iterate]) -> Misfit:
        return Misfit.of(MeshEquations.untabulated(moved[0], mesh), moved[1], task.samples)

    def defects(number: Array, places: Array) -> Array:
        def in_panel(moved: tuple[SpanProblem, Iterate]) -> Array:
            own = MeshEquations.untabulated(moved[0], mesh)
            return defects_in_panel(own, moved[1], number, places)

        return directional(in_panel, (problem, x), (direction, change))

    of_change = directional(misfit, (problem, x), (direction, change))
    resolution = task.goal.resolution
    local = LocalErrors.of(equations, of_change, found.stiffness, resolution, defects, wanted)

    size = (largest(change.y) / sizes).max()
    allowed = _ALLOWED * rtol * size * sizes / (share * found.gain)

    def excess(error: Array) -> Array:
        ratio = jnp.where(error.T == 0, 0, error.T / allowed).max(axis=-1)
        return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)

    total = local.between_nodes.max(axis=1) + local.of_defects.sum(axis=1)
    return DerivativeError(excess(total), excess(local.between_nodes + local.of_defects))
