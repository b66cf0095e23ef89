"""A boundary problem by Newton's method over the whole span, refining the mesh between solves.

Each *pass* runs `damped_newton` on one mesh, for the problem

    D^alpha y = m f + (1 - m) p y / T^alpha,        at first with m = 1 and p = 0.

If that converges, the panels that miss their tolerance are cut. If it fails, f is weakened until it
converges, and m is then raised back to 1 in strides, each from the solution before. Where that
fails too, or chases a solution that no mesh resolves, all *restarts* from y = 0 with p = 1, since
for f = 0 two Neumann conditions fix no solution.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linearised import Limits, PanelSystem, damped_newton
from .._march import Steering
from .._panels import Panels, PanelScheme, Unknowns
from .._problem import Guess
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .._whole_span import Strides
from .conditioning import has_thin_layer, undetermined
from .refinement import Improvement, OnPanels, first_mesh, improved_mesh, transferred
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
    """How far the passes have come.

    Attributes:
        continuation: its factor is m.
        jumps: the times of those found in f, padded with NaN.
        least_excess: of the panels' errors.
        idle: the passes since that was last halved.
        polishes: the mesh is final, and Newton's method goes on to rounding, to meet `tol`.
        first_trouble: the status of the first solve that failed.
        status: that of the whole solve, were it to end here.
    """

    number: Array
    continuation: Strides
    jumps: Array
    least_excess: Array
    idle: Array
    restarted: Array
    polishes: Array
    first_trouble: Array
    status: Array
    search: SearchState


class _Solutions(NamedTuple):
    """The next pass solves on `mesh`, from the `latest` solution.

    `good` is the last solution that its mesh resolved, to which a failure goes back.
    """

    mesh: Panels
    latest: OnPanels
    good: OnPanels


class ByGlobalNewton(Solver):
    """`tol` bounds the residual besides. Unless it `refines`, every request must have a plan."""

    guess: Guess
    tol: Array | None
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
            polishes=jnp.bool(False),
            first_trouble=code(Status.SUCCESS),
            status=code(Status.TOO_MANY_PANELS),
            search=request.previous.search,
        )
        wanted = request.wanted & (mesh.count <= request.steering.most)
        step = functools.partial(self._pass, request)
        last, solutions = repeat_while(step, first, _Solutions(mesh, start, start), wanted)
        return self._conclude(request, last, solutions.latest)

    def _start(self, request: MeshRequest, jumps: Array) -> OnPanels:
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
        return select(fresh, OnPanels(mesh, guessed), OnPanels(previous.mesh, previous.solved))

    def _pass(
        self, request: MeshRequest, current: _Pass, solutions: _Solutions, going: Array
    ) -> tuple[_Pass, _Solutions, Array]:
        """Solve on one mesh, and then refine it or change the factor."""
        mesh = solutions.mesh
        steering = request.steering
        system = PanelSystem(self._weakened(request.scheme, current), mesh, self.closure)
        is_final = current.continuation.factor == 1
        goal = steering._replace(rtol=jnp.maximum(steering.rtol, jnp.where(is_final, 0, _ROUGH)))
        start = transferred(request.scheme, *solutions.latest, system.only_if(going).mesh)
        limits = Limits(jnp.where(current.polishes, 0, _SETTLED * goal.rtol), self.max_iterations)
        newton = damped_newton(system, start, limits, current.search.record, going)
        converged = succeeded(newton.status)
        search = SearchState(
            record=newton.record,
            residual=current.search.residual,
            response=newton.response,
            leftover=newton.leftover,
            largest_response=abs(newton.response),
        )

        finer = mesh
        was_cut = jnp.bool(False)
        has_jump = jnp.bool(False)
        if self.refines:
            surveyed = system.only_if(going & converged & ~request.checking)
            improvement, current = _refine(surveyed, newton.solved, goal, current, ~is_final)
            finer = improvement.mesh
            was_cut = improvement.was_cut
            has_jump = ~jnp.isnan(improvement.jump)
        is_resolved = converged & ~was_cut
        good = select(going & is_resolved, OnPanels(mesh, newton.solved), solutions.good)
        latest = select(going, OnPanels(mesh, newton.solved), solutions.latest)
        # Failures are rare, and a branch spares the other passes a read of `good`.
        latest = recompute_if(going & ~converged, lambda: good, latest)

        continuation = current.continuation.after(converged, is_resolved)
        is_lost = self._is_lost(request, newton.status, continuation)
        even = mesh
        if self.refines:  # a jump and a restart both begin with it
            might_restart = going & (is_lost | (finer.count > steering.most))
            compute = functools.partial(first_mesh, request.scheme, steering, current.jumps)
            even = recompute_if(has_jump | might_restart, compute, mesh)
        finer = select(has_jump, even, finer)
        overflows = converged & was_cut & (finer.count > steering.most)
        is_spurious = overflows & (current.continuation.factor < _SPURIOUS)
        is_crowded = overflows & ~is_spurious

        is_done = is_resolved & is_final
        polishes = is_done & ~current.polishes & ~self._meets_tol(system, newton.solved)
        is_done &= ~polishes
        trouble = first_failure(current.first_trouble, newton.status)
        failure = jnp.where(is_crowded, code(Status.TOO_MANY_PANELS), _why_lost(trouble, current))
        following = current._replace(
            number=current.number + 1,
            continuation=continuation,
            polishes=polishes,
            first_trouble=trouble,
            status=jnp.where(is_done, code(Status.SUCCESS), failure),
            search=search,
        )
        in_float32 = self.refines and epsilon(goal.rtol) > 1e-10
        after_failure = _halved_if_few(mesh, steering.most) if in_float32 else good.mesh
        solutions = _Solutions(select(converged, finer, after_failure), latest, good)

        is_lost = going & (is_lost | is_spurious)
        if self._may_restart:
            restarts = is_lost & ~current.restarted & (request.previous.mesh.count == 0)
            following, solutions = _restarted_if(restarts, following, solutions, even)
            is_lost &= ~restarts
        has_ended = is_done | is_lost | is_crowded
        return following, solutions, ~has_ended & (current.number < _MAX_PASSES)

    @property
    def _may_restart(self) -> bool:
        return self.refines and self.guess.is_default and self.max_iterations >= _FEW_ITERATIONS

    def _weakened(self, scheme: PanelScheme, current: _Pass) -> PanelScheme:
        factor = current.continuation.factor
        equation = scheme.equation
        pull = current.restarted * (1 - factor) / equation.length**equation.alpha
        return scheme.scaled(factor, pull if self._may_restart else None)

    def _meets_tol(self, system: PanelSystem, solved: Unknowns) -> Array:
        if self.tol is None:
            return jnp.bool(True)
        return abs(system.residual(solved)).max() <= self.tol

    def _is_lost(self, request: MeshRequest, status: Array, continuation: Strides) -> Array:
        # Only the first attempt may leave the problem: the others start at its solution.
        lost = ~succeeded(status) & (continuation.is_stuck | (request.previous.mesh.count > 0))
        return lost | (status == code(Status.MAX_SHOTS)) & (self.max_iterations < _FEW_ITERATIONS)

    def _conclude(self, request: MeshRequest, last: _Pass, latest: OnPanels) -> MeshSolution:
        system = PanelSystem(request.scheme, latest.mesh, self.closure)
        eps = epsilon(request.steering.rtol)
        residual = system.residual(latest.solved)
        is_met = abs(residual).max() <= (jnp.inf if self.tol is None else self.tol)
        status = first_failure(last.status, fail_unless(is_met, Status.STALLED))
        thin = has_thin_layer(system, latest.solved, request.steering.rtol)
        status = jnp.where(
            thin & (last.status == code(Status.STALLED)), code(Status.SINGULARITY), status
        )
        leftover = jnp.maximum(last.search.leftover - 8 * eps, 0)
        search = last.search._replace(residual=residual, leftover=leftover)
        if not self.refines:  # no estimate follows, which would tell
            _, typical = system.typical_sizes(latest.solved)
            moved = undetermined(system, latest.solved, search, bounds_decay=False)
            is_fixed = (moved < typical).all()
            status = first_failure(status, fail_unless(is_fixed, Status.ILL_CONDITIONED))
        return MeshSolution(*latest, status, search)


def _restarted_if(
    restarts: Array, current: _Pass, solutions: _Solutions, mesh: Panels
) -> tuple[_Pass, _Solutions]:
    """From y = 0 on `mesh`."""

    def from_zero() -> _Solutions:
        zero = OnPanels(mesh, jax.tree.map(jnp.zeros_like, solutions.latest.solved))
        return _Solutions(mesh, zero, zero)

    strides = Strides.first(current.continuation.factor)
    afresh = current._replace(continuation=strides, restarted=restarts)
    return select(restarts, afresh, current), recompute_if(restarts, from_zero, solutions)


def _refine(
    system: PanelSystem, solved: Unknowns, goal: Steering, current: _Pass, coarsen: Array
) -> tuple[Improvement, _Pass]:
    """Also `current`, with any new jump and with how well the cuts are doing."""
    found = improved_mesh(system, solved, goal, jnp.isnan(current.jumps[-1]), coarsen)
    has_jump = ~jnp.isnan(found.jump)
    jumps = jnp.where(has_jump, jnp.append(found.jump, current.jumps[:-1]), current.jumps)
    is_afresh = has_jump | ~found.was_cut
    has_fallen = found.excess < current.least_excess / 2
    least = jnp.where(is_afresh, jnp.inf, jnp.where(has_fallen, found.excess, current.least_excess))
    # Cuts toward an anchor end by themselves, at the narrowest panel, which shows a singularity.
    idle = jnp.where(is_afresh | has_fallen, 0, current.idle + ~found.is_at_anchor)
    # Cuts that chase the noise of an f that is not smooth would go on for ever. The panels' errors
    # only steer, so the mesh is then left to the global estimate.
    is_futile = idle >= _IDLE_PASSES
    found = found._replace(
        mesh=select(is_futile, system.mesh, found.mesh),
        was_cut=found.was_cut & ~is_futile,
    )
    least = jnp.where(is_futile, jnp.inf, least)  # the next problem gets its own chance
    return found, current._replace(jumps=jumps, least_excess=least, idle=idle)


def _halved_if_few(mesh: Panels, most: Array) -> Panels:
    """The growth across one panel can use up all digits of float32, and then Newton fails."""
    pieces = jnp.where(mesh.all.width > mesh.masked(mesh.all.width).max() / 2, 2, 1)
    pieces = jnp.where(4 * mesh.count <= most, pieces, 1).astype(jnp.int32)
    return mesh.cut(pieces, jnp.ones_like(mesh.all.width))


def _why_lost(trouble: Array, current: _Pass) -> Array:
    """A branch that was followed and ended is a stall, unless the problem itself is singular."""
    followed = (current.continuation.reached > 0) & (trouble != code(Status.ILL_CONDITIONED))
    return jnp.where(followed | succeeded(trouble), code(Status.STALLED), trouble)
