"""Move one mesh until it serves all the eigenvalues that are wanted.

A pass finds them on the mesh and on its finer one, and has the verdict on each. The edges then move
so that the panels share the errors of all the eigenfunctions equally.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, select
from .._support.layout import Layout
from .._support.loops import recompute_if, repeat_while, scan
from .._support.probes import Probe
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .._whole_span import (
    AtSolution,
    Dense,
    Found,
    Iterate,
    Linearisation,
    Mesh,
    MeshEquations,
    OwnMesh,
    SpanProblem,
    Task,
    derivative_error,
    errors_of_y,
    first_start,
    nothing_found,
    passes,
)
from . import verdict
from .normalised import PARTS, ComplexState, Normalised
from .pencil import Unknowns
from .subspace import Ritz, block_size, nearest_pairs, random_block

_MOST_PASSES = 16
# Moving has stopped helping after so many passes that have not halved the excess.
_IDLE_PASSES = 3


class Spectrum(eqx.Module):
    """Which eigenvalues are wanted. Nothing here has a derivative."""

    task: Task
    near: Array
    count: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    @property
    def state(self) -> ComplexState:
        return ComplexState(self.layout)

    def normalised(self, problem: SpanProblem, mesh: Mesh, x: Iterate) -> SpanProblem:
        """The `problem` of which this eigenpair is an isolated solution, if it is simple."""
        assert isinstance(problem.conditions, Normalised)
        y = jnp.nan_to_num(x.y)
        conditions = problem.conditions.holding(self.state, y, mesh.quadrature_weights)
        return problem._replace(conditions=conditions)


class _Pass(NamedTuple):
    """`found` has a slot for each eigenvalue. `excess` is the sum of the logarithms of theirs."""

    found: Found
    excess: Array
    following: OwnMesh


class _Progress(NamedTuple):
    passes: Array
    least_excess: Array
    idle: Array


def no_modes(spectrum: Spectrum, panels: int) -> Found:
    blank = nothing_found(spectrum.task, panels)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (spectrum.count, *x.shape)), blank)


def search(probe: Probe | None, panels: int, wanted: Array, spectrum: Spectrum) -> Found:
    """With a `probe`, the mesh serves the derivatives too."""

    def one_pass(
        progress: _Progress, last: tuple[OwnMesh, Found], going: Array
    ) -> tuple[_Progress, tuple[OwnMesh, Found], Array]:
        mesh, best = last
        found, excess, following = _pass(spectrum, probe, mesh, going)
        is_better = going & (succeeded(found.status).sum() >= succeeded(best.status).sum())
        has_improved = excess < progress.least_excess - jnp.log(2)
        progress = _Progress(
            passes=progress.passes + 1,
            least_excess=jnp.where(has_improved, excess, progress.least_excess),
            idle=jnp.where(has_improved, 0, progress.idle + 1),
        )
        is_in_vain = (progress.idle >= _IDLE_PASSES) | (progress.passes >= _MOST_PASSES)
        has_ended = succeeded(found.status).all() | is_in_vain
        return progress, (following, select(is_better, found, best)), ~has_ended

    task = spectrum.task
    progress = _Progress(jnp.int32(0), jnp.full_like(task.goal.rtol, jnp.inf), jnp.int32(0))
    first = first_start(task, panels).mesh, no_modes(spectrum, panels)
    return repeat_while(one_pass, progress, first, wanted)[1][1]


def _pass(spectrum: Spectrum, probe: Probe | None, mesh: OwnMesh, wanted: Array) -> _Pass:
    task = spectrum.task
    near = spectrum.near
    rtol = task.goal.rtol
    coarse = Unknowns(MeshEquations.of(task.problem, mesh), spectrum.state)
    fine = Unknowns(MeshEquations.of(task.problem, mesh.finer()), spectrum.state)
    iterate = functools.partial(
        nearest_pairs,
        near=near,
        count=spectrum.count,
        tolerance=passes.LEFTOVER * rtol,
        wanted=wanted,
    )

    pencil = coarse.pencil(near)
    rows = len(coarse.units)
    block = random_block(rows, block_size(spectrum.count, rows), near.dtype)
    of_coarse = iterate(pencil, jnp.asarray(block))
    block_on_fine = jax.vmap(functools.partial(fine.from_mesh, coarse), 1, 1)(of_coarse.vectors)
    of_fine = iterate(fine.pencil(near, pencil.shift), block_on_fine)

    def judge(k: Array) -> tuple[Found, Array, Array]:
        agreed = verdict.agreement(task, of_coarse, of_fine, pencil.shift, near, k)
        return _judged(spectrum, fine, _pair(fine, of_fine, k), agreed, wanted)

    slots = verdict.nearest_first(task, of_fine.eigenvalues, near)[: spectrum.count]
    found, excess, local = jax.vmap(judge)(slots)
    if probe is not None:
        check = functools.partial(_with_derivative_checked, spectrum, probe, fine.equations)
        found, of_derivative = scan(lambda _, one: (None, check(one)), None, found)[1]
        local = jnp.fmax(local, of_derivative)
        excess = jnp.fmax(excess, of_derivative.max(axis=1))

    def of_panels(x: Iterate) -> Array:
        errors = errors_of_y(coarse.equations, x, verdict.stiffness_of(task, coarse.equations, x))
        return errors[:-PARTS].max(axis=0) / (rtol * verdict.sizes_of(task, x)[0])

    slots = verdict.nearest_first(task, of_coarse.eigenvalues, near)[: spectrum.count]
    pairs = jax.vmap(functools.partial(_pair, coarse, of_coarse))(slots)
    local = mesh.largest_within(fine.equations.mesh, jnp.nanmax(local, axis=0))
    steering = jnp.fmax(jnp.nanmax(jax.vmap(of_panels)(pairs), axis=0), local)
    last = jax.tree.map(lambda x: x[-1], pairs)
    stiffness = verdict.stiffness_of(task, coarse.equations, last)
    rounding = 16 * epsilon(rtol) / rtol
    following = passes.better_mesh(mesh, jnp.nan_to_num(steering), stiffness, rounding)
    log_excess = jnp.log(jnp.clip(jnp.nan_to_num(excess, nan=jnp.inf), 1, rtol**-2))
    return _Pass(found, log_excess.sum(), following)


def _pair(unknowns: Unknowns, ritz: Ritz, k: Array) -> Iterate:
    return unknowns.iterate(ritz.vectors[:, k], ritz.eigenvalues[k])


def _judged(
    spectrum: Spectrum, fine: Unknowns, x: Iterate, agreed: verdict.Agreement, wanted: Array
) -> tuple[Found, Array, Array]:
    """Also its excess, and that which each fine panel causes."""
    task = spectrum.task
    goal = task.goal
    equations = fine.equations
    sizes = verdict.sizes_of(task, x)
    missed = verdict.resolution(task, equations, x, wanted)
    allowed = goal.allowed(sizes[-1])
    error = agreed.error + missed.of_eigenvalue.sum()
    local = jnp.maximum(missed.of_function / goal.rtol, missed.of_eigenvalue / allowed)

    is_resolved = (local.max() <= 1) & (missed.of_eigenvalue.sum() <= allowed)
    status = fail_unless(is_resolved, Status.TOO_MANY_PANELS)
    is_confirmed = agreed.is_complete & (error <= allowed)
    status = first_failure(status, fail_unless(is_confirmed, Status.UNCONFIRMED))
    # The meshes share not even the first digits of an eigenvalue that the equation lacks.
    status = jnp.where(agreed.error < 1e-2 * sizes[-1], status, code(Status.UNCONFIRMED))
    is_finite = jnp.isfinite(equations.rates(fine.iterate(None, spectrum.near))).all()
    found = Found(
        mesh=equations.mesh,
        x=x,
        sizes=sizes,
        conditions=equations.conditions(x),
        error=jnp.where(agreed.is_complete, error, jnp.inf),
        status=jnp.where(is_finite, status, code(Status.NON_FINITE)),
        record=task.empty_record(),
    )
    return found, jnp.maximum(error / allowed, local.max()), local


def _with_derivative_checked(
    spectrum: Spectrum, probe: Probe, equations: MeshEquations, found: Found
) -> tuple[Found, Array]:
    """Also the excess of its derivative on each panel. A multiple eigenvalue fails."""
    problem = spectrum.normalised(spectrum.task.problem, found.mesh, found.x)
    task = dataclasses.replace(spectrum.task, problem=problem)
    equations = dataclasses.replace(equations, problem=problem)
    is_wanted = succeeded(found.status)

    def check() -> tuple[Array, Array]:
        at = Linearisation(equations, found.x, Dense().factorise(equations, found.x))
        stiffness = verdict.stiffness_of(task, equations, found.x)
        solution = AtSolution(at, found.sizes, stiffness, jnp.ones_like(found.error))
        return tuple(derivative_error(task, Dense(), probe, solution, is_wanted))  # type: ignore[return-value]

    nothing = jnp.zeros_like(found.error), jnp.zeros_like(found.mesh.widths)
    excess, local = recompute_if(is_wanted, check, nothing)
    status = first_failure(found.status, fail_unless(excess <= 1, Status.ROUGH_DERIVATIVE))
    return found._replace(status=status), jnp.where(jnp.isfinite(local), local, 0)
