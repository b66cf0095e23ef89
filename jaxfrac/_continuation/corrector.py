"""Find the point of the curve on one plane, and what it shows of the curve there.

Two *tests* change sign at the special points. That of a fold is dp/ds, with s the arclength. That
of a branch point is the bordered determinant's sign, over the size of the response to a generic
forcing, which is infinite there. Unlike the determinant itself, it is the same on every mesh.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._shooting import Record
from .._support.arrays import epsilon, largest
from .._support.derivatives import directional
from .._support.loops import fori_loop
from .._support.status import Status, fail_unless, first_failure
from .._terms import with_constraints_checked
from .._whole_span import (
    Found,
    Limits,
    Linearisation,
    Outcome,
    OwnMesh,
    change_of_conditions,
    estimate,
    newton,
    passes,
    tails,
)
from .bordered import Bordered, OnPlane, OnPlaneSolver, Plane, Vector, packed, size_of_p, unpacked
from .family import Family

# A start that needs more is too far from the curve.
_MOST_STEPS = 8
_POWER_STEPS = 4


class Tests(NamedTuple):
    fold: Array
    branch: Array


class Corrected(NamedTuple):
    """`point` and its unit `tangent` lie on the plane's mesh, and `found` on the finer one.

    Attributes:
        has_converged: if not, nothing else here means anything.
        p, normal: those of `found`, as a `Point` has them.
        coarse_branch_test: the other of the `tests`, as the plane's own mesh has it.
        clearance: about the arclength to the nearest branch point, real or complex, either way.
        better: a mesh that shares the errors equally, with the breaks of this point.
    """

    has_converged: Array
    point: Vector
    tangent: Vector
    found: Found
    p: Array
    normal: Array
    tests: Tests
    coarse_branch_test: Array
    clearance: Array
    better: OwnMesh


def correct(
    family: Family, plane: Plane, start: Vector, seeks_branch: Array, wanted: Array
) -> Corrected:
    """If it `seeks_branch`, the better mesh also resolves the mode in which the curve branches."""
    metric = plane.metric
    on_plane = OnPlane(family, plane)
    tolerance = family.task(start.p)[0].iteration_tolerance(passes.LEFTOVER)
    x = packed(start)
    limits = Limits(tolerance, _MOST_STEPS)
    outcome = newton(on_plane, OnPlaneSolver(), x, limits, Record.empty(x.free, 1), wanted)

    point = unpacked(outcome.at.x)
    task, is_valid = family.task(point.p)
    solver, at = OnPlaneSolver().factorise(on_plane, outcome.at.x)
    solved = passes.judge(task, solver, Outcome(at, *outcome[1:]), wanted)
    fine = estimate(task, solver, solved.outcome, solved.conditioning, solved.is_final)
    checked = passes.check(task, None, solved, fine)

    # The finer mesh's step has left in the residual just what its change of p removes.
    equations = fine.at.equations
    change_of_p = solver.both(fine.at, equations.residual(fine.at.x).times(-1), 0).p
    is_p_accurate = 2 * abs(change_of_p) <= task.goal.rtol * size_of_p(point.p, metric)
    status = first_failure(checked.found.status, fail_unless(is_p_accurate, Status.TOO_MANY_PANELS))
    found = with_constraints_checked(task.problem, checked.found._replace(status=status))

    coarse_test, response = _branch_test(solver, at)
    polynomials = directional(at.equations.polynomials, at.x, response.x)
    polynomials /= metric.of_y[:, None, None]
    errors = tails(at.equations.mesh, polynomials).max(axis=0) / largest(polynomials).max()
    of_response = jnp.where(seeks_branch, errors / task.goal.rtol, 0)
    fine_tangent = metric.unit(equations.mesh, solver.tangent(fine.at))
    tangent = metric.unit(plane.mesh, solver.tangent(at))
    return Corrected(
        has_converged=solved.has_converged & is_valid & jnp.isfinite(fine.error).all(),
        point=point,
        tangent=tangent,
        found=found,
        p=point.p + change_of_p,
        normal=fine_tangent.x.y / metric.of_y[:, None, None] ** 2,
        tests=Tests(
            fold=fine_tangent.p / metric.of_p,
            branch=_branch_test(solver, fine.at)[0],
        ),
        coarse_branch_test=coarse_test,
        clearance=_clearance(on_plane, solver, at, tangent, response),
        better=passes.move(solved, jnp.fmax(checked.local, of_response)).mesh,
    )


def _branch_test(solver: Bordered, at: Linearisation) -> tuple[Array, Vector]:
    """Also the response."""
    equations = at.equations
    equation = equations.equation
    mesh = equations.mesh
    metric = solver.plane.metric
    states = equations.problem.states
    # No symmetry of the span or of a system makes a mode orthogonal to this.
    growth = np.random.default_rng(0).uniform(1, 3, (states, 1, 1)).astype(mesh.nodes.dtype)
    sizes = (metric.of_y / equation.length**equation.alpha)[:states, None, None]
    forcing = at.x.times(0)._replace(
        free=change_of_conditions(equations, at.x, metric.of_y),
        density=sizes * jnp.exp(growth * mesh.nodes),
    )
    response = solver.both(at, forcing, 0)
    return solver.orientation(at) / metric.length(mesh, response), response


def _clearance(
    on_plane: OnPlane, solver: Bordered, at: Linearisation, tangent: Vector, start: Vector
) -> Array:
    """With M the Jacobian, M + s dM/ds is singular where -1 / s is an eigenvalue of M^-1 dM/ds.

    A few steps of the power method give the size of the largest.
    """
    mesh = at.equations.mesh
    metric = solver.plane.metric
    shift = epsilon(tangent.p) ** (1 / 3)
    ahead = Vector(at.x, solver.p).plus(tangent, shift)
    equations_ahead = on_plane.at(ahead.p)

    def multiply(_: Array, vector: Vector) -> Vector:
        mode = metric.unit(mesh, vector).x
        here = directional(at.equations.residual, at.x, mode)
        there = directional(equations_ahead.residual, ahead.x, mode)
        return solver.both(at, there.plus(here, -1).times(1 / shift), 0)

    return 1 / metric.length(mesh, fori_loop(0, _POWER_STEPS, multiply, start))
