"""Check that a mesh resolves the derivative too, which can be rougher than y.

The derivative is found along one direction in which every input counts alike. It has no coarse
solution to compare with, so its estimate is its own misfit, times the gain of the equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation
from .._problem import Samples, balanced_direction
from .._support.arrays import epsilon, largest
from .._support.derivatives import directional
from .._support.probes import Probe
from .derivative import forcing
from .estimate import discounted
from .linear import Accuracy, Linearisation, LinearSolver
from .meshes import LEAST_GAP
from .misfit import LocalErrors, Misfit, defects_in_panel, jumps_at_breaks
from .problem import SpanProblem
from .residual import MeshEquations
from .stiffness import Stiffness
from .task import Task
from .term import Iterate
from .verdict import Verdict

# Of rtol. A derivative may be off by 100, and the rest is room for one that the others hide.
_ALLOWED = 25
# A step of F that is this part of its size is a jump, and not the misfit of a power.
_CLEAR_JUMP = 1e-4


class AtSolution(NamedTuple):
    """On the fine mesh, as in `Estimate`. The `gain` is that of the `Conditioning`."""

    at: Linearisation
    sizes: Array
    stiffness: Stiffness | None
    gain: Array
    shares: Array | None = None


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

    def of_terms(equation: Equation, samples: Samples) -> list[Array]:
        return [term.effects(equation, samples) for term in problem.terms]

    direction, share = balanced_direction(probe, problem, samples, x.free, sizes, of_terms)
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
    local = LocalErrors(*(discounted(errors, found.shares) for errors in local))

    size = (largest(change.y) / sizes).max()
    allowed = _ALLOWED * rtol * size * sizes / (share * found.gain)

    total = local.between_nodes.max(axis=1) + local.of_all_defects(problem.equation)
    if problem.breaks is not None:
        misses_a_jump = _splits_a_jump(equations, x, direction)
        misses_a_jump |= _moves_a_loose_jump(equations, x, direction)
        total = jnp.where(misses_a_jump, jnp.inf, total)
    by_panel = (local.between_nodes + local.of_defects).T
    return DerivativeError(Verdict(total, allowed).excess, Verdict(by_panel, allowed).excess)


def _moves_a_loose_jump(equations: MeshEquations, x: Iterate, direction: SpanProblem) -> Array:
    def distances(moved: SpanProblem) -> Array:
        own = MeshEquations.untabulated(moved, equations.mesh)
        return jnp.concatenate([term.loose_jumps(own, x) for term in moved.terms])

    return (directional(distances, equations.problem, direction) != 0).any()


def _splits_a_jump(equations: MeshEquations, x: Iterate, direction: SpanProblem) -> Array:
    """Whether two breaks share the edge at a jump of F, and move apart. It can follow only one."""
    problem = equations.problem
    mesh = equations.mesh
    fractions = problem.break_fractions
    assert fractions is not None and mesh.break_numbers is not None
    speeds = directional(lambda moved: moved.break_shifts, problem, direction)
    rounding = epsilon(speeds)
    owners = mesh.break_numbers[:-1, None]
    is_on_edge = abs(fractions - fractions[owners]) <= LEAST_GAP * rounding * fractions
    moves_off = abs(speeds - speeds[owners]) > rounding**0.5 * abs(speeds)
    sizes = largest(equations.left_side(x))[:, None]
    is_jump = (jumps_at_breaks(equations, x) > _CLEAR_JUMP * sizes).any(axis=0)
    return (is_jump[:, None] & is_on_edge & moves_off).any()
