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

from .._linearised import PanelSystem, damped_newton
from .._march import Steering
from .._panels import Panels, PanelScheme, Unknowns
from .._problem import Guess
from .._shooting import Record
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .._whole_span import Strides
from .conditioning import has_thin_layer, undetermined
from .refinement import Improvement, first_mesh, improved_mesh, transferred
from .solver import MeshRequest, MeshSolution, SearchState, Solver

_MAX_PASSES = 400  # each solves on one mesh with one factor
_MAX_JUMPS = 32
# So many passes cut a panel into thousands, even while its error shows no sign of falling.
_IDLE_PASSES = 12
_FEW_ITERATIONS = 16  # someone who allows fewer does not want a continuation
_SETTLED = 1 / 16  # of the tolerance, so that what Newton leaves hardly shows in the estimate
# A weakened problem is only a start for the next, so it needs few digits.
_ROUGH = 1e-5
# One that is this weak and still fills the mesh is spurious, and more panels would not help.
_SPURIOUS = 1e-3


class _Pass(NamedTuple):
    number: Array
    continuation: Strides
    jumps: Array  # NaN where none has been found yet
    least_excess: Array  # of the panels' errors
    idle: Array  # the passes since that was last halved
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
        first = _Pass(
            number=jnp.int32(0),
            continuation=Strides.first(one),
            jumps=no_jumps,
            least_excess=jnp.inf * one,
            idle=jnp.int32(0),
            restarted=jnp.bool(False),
            first_trouble=code(Status.SUCCESS),
            status=code(Status.TOO_MANY_PANELS),
            search=request.previous.search,
        )
        wanted = request.wanted & (mesh.count <= request.steering.most)
        step = functools.partial(self._pass, request)
        last, (_, latest, _) = repeat_while(step, first, (mesh, start, start), wanted)
        return self._conclude(request, last, latest)

    def _start(self, request: MeshRequest, jumps: Array) -> _Solved:
        """The previous solution, or else the guess on a mesh that resolves it."""
        previous = request.previous
        mesh = request.steering.plan
        fresh = request.wanted & (previous.mesh.count == 0)
        if self.refines:
            mesh = select(
                request.checking, mesh, first_mesh(request.scheme, request.steering, jumps)
            )
            mesh = self.guess.resolved_on(request.scheme, mesh, fresh)
        guessed = self.guess.on_panels(
            PanelSystem(request.scheme, mesh, self.closure).only_if(fresh)
        )
        return select(fresh, _Solved(mesh, guessed), _Solved(previous.mesh, previous.solved))

    def _pass(
        self, request: MeshRequest, now: _Pass, bulk: tuple[Panels, _Solved, _Solved], going: Array
    ) -> Any:
        """Solve on one mesh from the `latest` solution, then refine it or change the factor.

        `good` is the last solution that its mesh resolved, to which a failure goes back.
        """
        mesh, latest, good = bulk
        steering = request.steering
        system = PanelSystem(self._weakened(request.scheme, now), mesh, self.closure)
        final = now.continuation.factor == 1
        goal = steering._replace(rtol=jnp.maximum(steering.rtol, jnp.where(final, 0, _ROUGH)))
        start = transferred(request.scheme, *latest, system.only_if(going).mesh)
        limits = _SETTLED * goal.rtol, self.max_iterations
        solved, status, leftover, response, record = damped_newton(
            system, start, *limits, going, now.search.record, Record.add
        )
        search = SearchState(record, now.search.residual, response, leftover, abs(response))
        converged = succeeded(status)

        finer = mesh
        was_cut = jnp.bool(False)
        has_jump = jnp.bool(False)
        if self.refines:
            surveyed = system.only_if(going & converged & ~request.checking)
            improvement, now = _refine(surveyed, solved, goal, now, ~final)
            finer = improvement.mesh
            was_cut = improvement.was_cut
            has_jump = ~jnp.isnan(improvement.jump)
        resolved = converged & ~was_cut
        good = select(going & resolved, _Solved(mesh, solved), good)
        latest = select(going, _Solved(mesh, solved), latest)
        # Failures are rare, and a branch spares the other passes a read of `good`.
        latest = recompute_if(going & ~converged, lambda: good, latest)

        continuation = now.continuation.after(converged, resolved)
        trouble = first_failure(now.first_trouble, status)
        lost = self._is_lost(request, status, continuation)
        done = resolved & final
        even = mesh
        if self.refines:  # a jump and a restart both begin with it
            might_restart = going & (lost | (finer.count > steering.most))
            needed = has_jump | might_restart
            even = recompute_if(
                needed, lambda: first_mesh(request.scheme, steering, now.jumps), mesh
            )
        finer = select(has_jump, even, finer)
        crowded = converged & was_cut & (finer.count > steering.most)
        spurious = crowded & (now.continuation.factor < _SPURIOUS)
        crowded &= ~spurious
        status = jnp.where(crowded, code(Status.TOO_MANY_PANELS), _why_lost(trouble, now))
        status = jnp.where(done, code(Status.SUCCESS), status)
        following = now._replace(
            number=now.number + 1,
            continuation=continuation,
            first_trouble=trouble,
            status=status,
            search=search,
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
        fresh = now._replace(continuation=Strides.first(now.continuation.factor), restarted=restart)
        return select(restart, fresh, now), recompute_if(restart, from_zero, bulk), lost & ~restart

    @property
    def _may_restart(self) -> bool:
        return self.refines and self.guess.is_default and self.max_iterations >= _FEW_ITERATIONS

    def _weakened(self, scheme: PanelScheme, now: _Pass) -> PanelScheme:
        factor = now.continuation.factor
        equation = scheme.equation
        pull = now.restarted * (1 - factor) / equation.length**equation.alpha
        return scheme.scaled(factor, pull if self._may_restart else None)

    def _is_lost(self, request: MeshRequest, status: Array, continuation: Strides) -> Array:
        # Only the first attempt may leave the problem: the others start at its solution.
        lost = ~succeeded(status) & (continuation.is_stuck | (request.previous.mesh.count > 0))
        return lost | (status == code(Status.MAX_SHOTS)) & (self.max_iterations < _FEW_ITERATIONS)

    def _conclude(self, request: MeshRequest, last: _Pass, latest: _Solved) -> MeshSolution:
        system = PanelSystem(request.scheme, latest.mesh, self.closure)
        eps = epsilon(self.tol)
        residual = system.residual(latest.unknowns)
        status = first_failure(
            last.status, fail_unless(abs(residual).max() <= self.tol, Status.STALLED)
        )
        thin = has_thin_layer(system, latest.unknowns, request.steering.rtol)
        status = jnp.where(
            thin & (last.status == code(Status.STALLED)), code(Status.SINGULARITY), status
        )
        leftover = jnp.maximum(last.search.leftover - 8 * eps, 0)
        search = last.search._replace(residual=residual, leftover=leftover)
        if not self.refines:  # no estimate follows, which would tell
            _, typical = system.typical_sizes(latest.unknowns)
            is_fixed = (undetermined(system, latest.unknowns, search) < typical).all()
            status = first_failure(status, fail_unless(is_fixed, Status.ILL_CONDITIONED))
        return MeshSolution(*latest, status, search)


def _refine(
    system: PanelSystem, solved: Unknowns, goal: Steering, now: _Pass, coarsen: Array
) -> tuple[Improvement, _Pass]:
    """Also `now`, with any new jump and with how well the cuts are doing."""
    found = improved_mesh(system, solved, goal, jnp.isnan(now.jumps[-1]), coarsen)
    has_jump = ~jnp.isnan(found.jump)
    jumps = jnp.where(has_jump, jnp.append(found.jump, now.jumps[:-1]), now.jumps)
    is_afresh = has_jump | ~found.was_cut
    has_fallen = found.excess < now.least_excess / 2
    least = jnp.where(is_afresh, jnp.inf, jnp.where(has_fallen, found.excess, now.least_excess))
    # Cuts toward an anchor end by themselves, at the narrowest panel, which shows a singularity.
    idle = jnp.where(is_afresh | has_fallen, 0, now.idle + ~found.is_at_anchor)
    # Cuts that chase the noise of an f that is not smooth would go on for ever. The panels' errors
    # only steer, so the mesh is then left to the global estimate.
    is_futile = idle >= _IDLE_PASSES
    found = found._replace(
        mesh=select(is_futile, system.mesh, found.mesh),
        was_cut=found.was_cut & ~is_futile,
    )
    return found, now._replace(jumps=jumps, least_excess=least, idle=idle)


def _halved_if_few(mesh: Panels, most: Array) -> Panels:
    """The growth across one panel can use up all digits of float32, and then Newton fails."""
    pieces = jnp.where(mesh.all.width > mesh.masked(mesh.all.width).max() / 2, 2, 1)
    pieces = jnp.where(4 * mesh.count <= most, pieces, 1).astype(jnp.int32)
    return mesh.cut(pieces, jnp.ones_like(mesh.all.width))


def _why_lost(trouble: Array, now: _Pass) -> Array:
    """A branch that was followed and ended is a stall, unless the problem itself is singular."""
    followed = (now.continuation.reached > 0) & (trouble != code(Status.ILL_CONDITIONED))
    return jnp.where(followed | succeeded(trouble), code(Status.STALLED), trouble)
