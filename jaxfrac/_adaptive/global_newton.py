"""A boundary problem by Newton's method over the whole span, refining the mesh between solves.

Where Newton fails from its start, f is weakened by a factor until it converges, and the factor is
then raised back to 1 in steps, each from the solution before. Where that fails too, or chases a
solution that no mesh resolves, all begins once more from y = 0. A multiple of y then takes the
place of what f loses, since for f = 0 two Neumann conditions fix no solution.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._panels import Panels, PanelScheme, Steering, System, Unknowns, damped_newton, response_time
from .._problem import Guess
from .._shooting import Record
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .refinement import first_mesh, improved_mesh, transferred
from .solver import MeshRequest, MeshSolution, SearchState, Solver

_MAX_PASSES = 400  # each solves on one mesh with one factor
_MAX_JUMPS = 32
_FEW_ITERATIONS = 16  # someone who allows fewer does not want a continuation
_SETTLED = 1 / 16  # of the tolerance, so that what Newton leaves hardly shows in the estimate
_THIN = 100  # a stall is blamed on a layer only if the span is this many times as wide
# The steps of the factor on f are ratios. Below the least, the branch has turned back or ended.
_FIRST_RATIO, _LEAST_RATIO, _LARGEST_RATIO = 3.0, 1.02, 10.0
_WEAKENING, _WEAKEST = 30.0, 1e-12
# A weakened problem is only a start for the next, so it needs few digits.
_ROUGH = 1e-5
# One that is this weak and still fills the mesh is spurious, and more panels would not help.
_SPURIOUS = 1e-3


class _Continuation(NamedTuple):
    factor: Array
    reached: Array  # the largest factor solved, or 0
    ratio: Array

    @classmethod
    def first(cls, like: Array) -> "_Continuation":
        one = jnp.ones_like(like)
        return cls(one, 0 * one, _FIRST_RATIO * one)

    def after(self, converged: Array, resolved: Array) -> "_Continuation":
        return select(converged, select(resolved, self.raised(), self), self.lowered())

    def raised(self) -> "_Continuation":
        ratio = jnp.where(
            self.reached > 0, jnp.minimum(self.ratio**1.3, _LARGEST_RATIO), _FIRST_RATIO
        )
        factor = jnp.where(self.factor * ratio > 0.99, 1, self.factor * ratio)
        return _Continuation(factor, self.factor, ratio)

    def lowered(self) -> "_Continuation":
        ratio = jnp.sqrt(self.factor / self.reached)
        factor = jnp.where(self.reached > 0, self.reached * ratio, self.factor / _WEAKENING)
        return _Continuation(factor, self.reached, ratio)

    @property
    def is_stuck(self) -> Array:
        return (self.ratio < _LEAST_RATIO) | (self.factor < _WEAKEST)


class _Pass(NamedTuple):
    number: Array
    continuation: _Continuation
    jumps: Array  # NaN where none has been found yet
    restarted: Array
    first_trouble: Array
    status: Array
    search: SearchState


class _Solved(NamedTuple):
    mesh: Panels
    unknowns: Unknowns


class ByGlobalNewton(Solver):
    """`tol` bounds the residual besides. Unless it `refines`, every request must have a plan."""

    guess: Guess
    tol: Array
    max_iterations: int = eqx.field(static=True)
    refines: bool = eqx.field(static=True, default=True)

    def solve(self, request: MeshRequest) -> MeshSolution:
        one = jnp.ones_like(request.steering.rtol)
        no_jumps = jnp.full(_MAX_JUMPS, jnp.nan, one.dtype)
        start = self._start(request, no_jumps)
        mesh = select(request.checking, request.steering.plan, start.mesh)
        continuation, search = _Continuation.first(one), request.previous.search
        fine, crowded = code(Status.SUCCESS), code(Status.TOO_MANY_PANELS)
        first = _Pass(jnp.int32(0), continuation, no_jumps, jnp.bool(False), fine, crowded, search)
        wanted, step = (
            request.wanted & (mesh.count <= request.steering.most),
            functools.partial(self._pass, request),
        )
        last, (_, latest, _) = repeat_while(step, first, (mesh, start, start), wanted)
        return self._conclude(request, last, latest)

    def _start(self, request: MeshRequest, jumps: Array) -> _Solved:
        """The previous solution, or else the guess on a mesh that resolves it."""
        previous, mesh = request.previous, request.steering.plan
        fresh = request.wanted & (previous.mesh.count == 0)
        if self.refines:
            mesh = select(
                request.checking, mesh, first_mesh(request.scheme, request.steering, jumps)
            )
            mesh = self.guess.resolved_on(request.scheme, mesh, fresh)
        guessed = self.guess.on_panels(System(request.scheme, mesh, self.closure).only_if(fresh))
        return select(fresh, _Solved(mesh, guessed), _Solved(previous.mesh, previous.solved))

    def _pass(
        self, request: MeshRequest, now: _Pass, bulk: tuple[Panels, _Solved, _Solved], going: Array
    ) -> Any:
        """Solve on one mesh from the `latest` solution, then refine it or change the factor.

        `good` is the last solution that its mesh resolved, to which a failure goes back.
        """
        (mesh, latest, good), steering = bulk, request.steering
        system = System(self._weakened(request.scheme, now), mesh, self.closure)
        final = now.continuation.factor == 1
        goal = steering._replace(rtol=jnp.maximum(steering.rtol, jnp.where(final, 0, _ROUGH)))
        start = transferred(request.scheme, *latest, system.only_if(going).mesh)
        limits = _SETTLED * goal.rtol, self.max_iterations
        solved, status, leftover, response, record = damped_newton(
            system, start, *limits, going, now.search.record, Record.add
        )
        search = now.search._replace(record=record, response=response, leftover=leftover)
        converged = succeeded(status)

        finer, was_cut, has_jump, jumps = mesh, jnp.bool(False), jnp.bool(False), now.jumps
        if self.refines:
            surveyed = system.only_if(going & converged & ~request.checking)
            finer, was_cut, has_jump, jumps = _refine(surveyed, solved, goal, jumps, ~final)
        resolved = converged & ~was_cut
        good = select(going & resolved, _Solved(mesh, solved), good)
        latest = select(going, _Solved(mesh, solved), latest)
        # Failures are rare, and a branch spares the other passes a read of `good`.
        latest = recompute_if(going & ~converged, lambda: good, latest)

        continuation = now.continuation.after(converged, resolved)
        trouble = first_failure(now.first_trouble, status)
        lost, done = self._is_lost(request, status, continuation), resolved & final
        even = mesh
        if self.refines:  # a jump and a restart both begin with it
            might_restart = going & (lost | (finer.count > steering.most))
            needed = has_jump | might_restart
            even = recompute_if(needed, lambda: first_mesh(request.scheme, steering, jumps), mesh)
        finer = select(has_jump, even, finer)
        crowded = converged & was_cut & (finer.count > steering.most)
        spurious = crowded & (now.continuation.factor < _SPURIOUS)
        crowded &= ~spurious
        status = jnp.where(crowded, code(Status.TOO_MANY_PANELS), _why_lost(trouble, now))
        status = jnp.where(done, code(Status.SUCCESS), status)
        following = _Pass(
            now.number + 1, continuation, jumps, now.restarted, trouble, status, search
        )
        in_float32 = self.refines and epsilon(goal.rtol) > 1e-10
        retry = _halved_if_few(mesh, steering.most) if in_float32 else good.mesh
        bulk = select(converged, finer, retry), latest, good
        following, bulk, lost = self._restart(
            request, following, bulk, even, going & (lost | spurious)
        )
        return following, bulk, ~(done | lost | crowded) & (now.number < _MAX_PASSES)

    def _restart(
        self, request: MeshRequest, now: _Pass, bulk: Any, mesh: Panels, lost: Array
    ) -> Any:
        """Begin again from y = 0 on `mesh`, once. Also returns whether it is still `lost`."""
        if not self._may_restart:
            return now, bulk, lost

        def from_zero() -> tuple[Panels, _Solved, _Solved]:
            zero = _Solved(mesh, jax.tree.map(jnp.zeros_like, bulk[1].unknowns))
            return mesh, zero, zero

        restart = lost & ~now.restarted & (request.previous.mesh.count == 0)
        fresh = now._replace(
            continuation=_Continuation.first(now.continuation.factor), restarted=restart
        )
        return select(restart, fresh, now), recompute_if(restart, from_zero, bulk), lost & ~restart

    @property
    def _may_restart(self) -> bool:
        return self.refines and self.guess.is_default and self.max_iterations >= _FEW_ITERATIONS

    def _weakened(self, scheme: PanelScheme, now: _Pass) -> PanelScheme:
        factor, equation = now.continuation.factor, scheme.equation
        pull = now.restarted * (1 - factor) / equation.length**equation.alpha
        return scheme.scaled(factor, pull if self._may_restart else None)

    def _is_lost(self, request: MeshRequest, status: Array, continuation: _Continuation) -> Array:
        # Only the first attempt may leave the problem: the others start at its solution.
        lost = ~succeeded(status) & (continuation.is_stuck | (request.previous.mesh.count > 0))
        return lost | (status == code(Status.MAX_SHOTS)) & (self.max_iterations < _FEW_ITERATIONS)

    def _conclude(self, request: MeshRequest, last: _Pass, latest: _Solved) -> MeshSolution:
        system, eps = System(request.scheme, latest.mesh, self.closure), epsilon(self.tol)
        residual = system.residual(latest.unknowns)
        status = first_failure(
            last.status, fail_unless(abs(residual).max() <= self.tol, Status.STALLED)
        )
        # In a layer of width w, terms that are 1 / w times the solution must cancel.
        thin = _steepness(system, latest.unknowns) > jnp.maximum(_THIN, request.steering.rtol / eps)
        status = jnp.where(
            thin & (last.status == code(Status.STALLED)), code(Status.SINGULARITY), status
        )
        leftover = jnp.maximum(last.search.leftover - 8 * eps, 0)
        return MeshSolution(
            *latest, status, last.search._replace(residual=residual, leftover=leftover)
        )


def _refine(
    system: System, solved: Unknowns, goal: Steering, jumps: Array, coarsen: Array
) -> tuple[Panels, Array, Array, Array]:
    """A better mesh, whether it was cut, whether a jump was found, and all `jumps` so far."""
    finer, was_cut, jump = improved_mesh(system, solved, goal, jnp.isnan(jumps[-1]), coarsen)
    has_jump = ~jnp.isnan(jump)
    return finer, was_cut, has_jump, jnp.where(has_jump, jnp.append(jump, jumps[:-1]), jumps)


def _steepness(system: System, solved: Unknowns) -> Array:
    """The span over the width of a layer. If rounding spoils the slope at t0, df/du tells."""
    size, length = system.curve(solved).size, system.scheme.equation.length
    by_slope = abs(solved.free / system.closure.free_scale(size, length)).max()
    # On a narrow panel, df/du may be large only because a coefficient is singular.
    widest = system.mesh.masked(system.mesh.all.width).argmax()
    width, _ = response_time(system.scheme, system.mesh.at(widest), solved.states[widest], size)
    return jnp.fmax(by_slope, length / width.min())


def _halved_if_few(mesh: Panels, most: Array) -> Panels:
    """The growth across one panel can use up all digits of float32, and then Newton fails."""
    pieces = jnp.where(mesh.all.width > mesh.masked(mesh.all.width).max() / 2, 2, 1)
    pieces = jnp.where(4 * mesh.count <= most, pieces, 1).astype(jnp.int32)
    return mesh.cut(pieces, jnp.ones_like(mesh.all.width))


def _why_lost(trouble: Array, now: _Pass) -> Array:
    """A branch that was followed and ended is a stall, unless the problem itself is singular."""
    followed = (now.continuation.reached > 0) & (trouble != code(Status.ILL_CONDITIONED))
    return jnp.where(followed | succeeded(trouble), code(Status.STALLED), trouble)
