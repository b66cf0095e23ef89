"""Solve again on a finer mesh, and estimate the error of that solution.

One Newton step from the coarse solution gives the fine one. Its error is the sum of

1. twice that step, so the fine mesh need remove only a third of the coarse one's error;
2. what its polynomials miss of y between the nodes;
3. the effect of its defect f - F between the nodes, times the gain of the equations;
4. what the step has left of the residual, and rounding, each as the equations amplify it.

`verdict.py` compares that sum with what is allowed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem import Goal
from .._support.arrays import Tree, epsilon, select
from .linear import Aim, Conditioning, Linearisation, LinearSolver
from .misfit import LocalErrors, Misfit, defects_in_panel, defects_of_rounded_breaks
from .newton import Outcome
from .residual import MeshEquations
from .stiffness import Stiffness, received
from .task import Task
from .term import Iterate
from .verdict import Verdict

_SAFETY = 2
# The fine step aims to leave this part of the tolerance.
_FINE_LEFTOVER = 1 / 256
# A component no larger than so many roundings of the others' share in it is nothing but those.
_NOISE = 64
# The effect of a smooth f's defect is less than so many times the error of y between the nodes.
_CLEAR = 1e3


class Estimate(NamedTuple):
    """The fine solution and its error.

    Attributes:
        sizes: against which the linear solver measures the components.
        conditions: their residual.
        error, allowed: for each component.
        local: the parts 2 and 3 of the error, with axes (component, panel).
        stiffness, shares: those of the `Conditioning`, on the fine panels.
    """

    at: Linearisation
    sizes: Array
    conditions: Array
    error: Array
    allowed: Array
    local: Array
    stiffness: Stiffness | None
    shares: Array | None

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.error, self.allowed)


def estimate(
    task: Task, solver: LinearSolver, coarse: Outcome, conditioning: Conditioning, wanted: Array
) -> Estimate:
    """Unless it is `wanted`, the coarse solution is only carried over, with an infinite error."""
    old_mesh = coarse.at.equations.mesh
    equations = MeshEquations.of(task.problem, old_mesh.finer())
    start = solver.carried_over(coarse.at.equations, coarse.at.x, equations)
    at = Linearisation(equations, start, solver.factorise(equations, start))
    tolerance = task.iteration_tolerance(_FINE_LEFTOVER) / conditioning.resonance
    aim = Aim(tolerance, coarse.gain, curvature=jnp.zeros_like(tolerance))
    step = solver.step(at, equations.residual(start), aim, wanted)
    is_solved = wanted & jnp.isfinite(step.left)
    x = select(is_solved, start.plus(step.change), start)
    x = lax.optimization_barrier(x)  # or XLA finds it again for each use
    residual = equations.residual(x)

    cuts = old_mesh.further_cuts(equations.mesh)
    stiffness, shares = _on_finer_mesh((conditioning.stiffness, conditioning.shares), cuts)
    defects = functools.partial(defects_in_panel, equations, x)
    misfit = Misfit.of(equations, x, task.samples)
    local = LocalErrors.of(equations, misfit, stiffness, task.goal.resolution, defects, is_solved)
    local = local._replace(of_defects=discounted(local.of_defects, shares))

    size = equations.sizes(x)
    error = _SAFETY * equations.effect_of(x, step.change)
    error += local.between_nodes.max(axis=1)
    error += conditioning.gain * local.of_all_defects(equations.equation)
    error += _of_unseen_pulses(local, size, conditioning)
    error += conditioning.per_merit * solver.merit(at, residual, step.sizes)
    error += conditioning.rounding + 4 * epsilon(size) * size
    if task.problem.breaks is not None:
        of_breaks = defects_of_rounded_breaks(equations, x).effect(equations, stiffness)
        error += conditioning.gain * discounted(of_breaks, shares).sum(axis=1)
    return Estimate(
        at=at._replace(x=x),
        sizes=step.sizes,
        conditions=residual.free,
        error=jnp.where(is_solved & ~jnp.isnan(error), error, jnp.inf),
        allowed=allowed_error(equations, x, task.goal),
        local=local.between_nodes + conditioning.gain * local.of_defects,
        stiffness=stiffness,
        shares=shares,
    )


def allowed_error(equations: MeshEquations, x: Iterate, goal: Goal) -> Array:
    """A component that is nothing but the rounding of the others is allowed that too."""
    size = equations.sizes(x)
    allowed = goal.allowed(size)
    if len(size) == 1:
        return allowed
    noise = _NOISE * epsilon(size) * received(equations, x)
    return jnp.where(size <= noise, jnp.maximum(allowed, _NOISE * noise), allowed)


def discounted(errors: Array, shares: Array | None) -> Array:
    return errors if shares is None else shares * errors


def _of_unseen_pulses(local: LocalErrors, size: Array, conditioning: Conditioning) -> Array:
    """No step has shown the gain for a defect that left no trace at the nodes. Assume the worst."""
    explained = _CLEAR * (local.between_nodes + epsilon(size) * size[:, None])
    unseen = jnp.maximum(local.of_defects - explained, 0).sum(axis=1)
    return jnp.where(unseen > 0, (conditioning.resonance - 1) * unseen, 0)


def _on_finer_mesh(of_panels: Tree, cuts: tuple[int, int]) -> Tree:
    """Its further `cuts` lie in the first panel and in the last."""
    return jax.tree.map(lambda part: jnp.pad(part, [(0, 0), cuts], "edge"), of_panels)
