"""Solve on a mesh of any length, in passes that cut its panels. This is `GlobalNewton`.

A pass runs Newton's method on the current mesh, with the marching solver. Then

- if that converged, the panels that miss their tolerance are cut, and the next pass solves again;
- if none is cut, or cutting has stopped helping, the solution counts as *resolved*. That ends the
  search, unless it was of an easier problem, from which the homotopy then advances;
- if it failed, the homotopy retreats to an easier problem, from the last resolved solution.

The search is *lost* when the homotopy is stuck, or chases a solution that no mesh resolves. It may
then restart, once. The panels' errors only steer. So a success here claims no accuracy. `Adaptive`
goes on to estimate the error of the result, and gives the verdict.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linearised import Closure, PanelSystem
from .._march import Steering
from .._panels import Panels, PanelScheme, Unknowns
from .._shooting import Record
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, first_failure, succeeded
from .homotopy import RestartingHomotopy
from .linear import Marching
from .meshes.cutting import OnPanels, even_panels, halved_if_few, improved_mesh, transferred
from .newton import Limits, Outcome, newton
from .verdict import meets_tol

_MOST_PASSES = 400
_MOST_JUMPS = 32
# So many passes cut a panel into thousands, even while its error shows no sign of falling.
_IDLE_PASSES = 12
_FEW_STEPS = 16  # someone who allows fewer does not want a homotopy
# An iteration aims to leave this part of the tolerance, which hardly shows in the estimate.
_LEFTOVER = 1 / 16
# An easier problem is only a start for the next, so it needs no more than this rtol.
_ROUGH = 1e-5
# A solution for so weak an f that still fills the mesh is spurious, and more panels would not help.
_SPURIOUS = 1e-3


class CuttingTask(NamedTuple):
    """Nothing here has a derivative.

    Attributes:
        steering: the tolerance of each panel, and the limits on the mesh.
        tol: bounds the residual of the conditions besides, or is None.
        max_steps: of Newton's method on one mesh.
        refines: if false, no program for cutting is compiled.
        keeps_mesh: this solve must cut nothing, as in a check.
        is_first: the start is a guess, and not a solution. Only then may the problem be eased.
        has_own_guess: the user chose that guess, so there is no restart from y = 0.
    """

    scheme: PanelScheme
    closure: Closure
    steering: Steering
    tol: Array | None
    max_steps: int
    refines: bool
    keeps_mesh: Array
    is_first: Array
    has_own_guess: bool


class Ending(NamedTuple):
    """How the search would end after this pass. The last two fields are those of its `Outcome`."""

    status: Array
    record: Record
    response: Array
    leftover: Array


class _Cuts(NamedTuple):
    """How the cutting is doing.

    Attributes:
        jumps: the times of those found in f, padded with NaN.
        least_excess: of the panels' errors, since the problem or the jumps changed.
        idle: the passes since that was last halved.
    """

    jumps: Array
    least_excess: Array
    idle: Array


class _Search(NamedTuple):
    """How far the search has come.

    Attributes:
        polishes: the mesh is final, and Newton's method goes on to rounding, to meet `tol`.
        first_trouble: the status of the first solve that failed.
    """

    passes: Array
    homotopy: RestartingHomotopy
    cuts: _Cuts
    polishes: Array
    first_trouble: Array
    ending: Ending


class _Solutions(NamedTuple):
    """The next pass solves on `mesh`, from the `latest` solution. `good` is the last resolved."""

    mesh: Panels
    latest: OnPanels
    good: OnPanels


class _Refined(NamedTuple):
    """What the errors of the panels ask for. After a new jump of f, the mesh begins afresh."""

    mesh: Panels
    was_cut: Array
    has_new_jump: Array
    cuts: _Cuts


def on_cutting_mesh(
    task: CuttingTask, mesh: Panels, start: OnPanels, record: Record, wanted: Array
) -> tuple[OnPanels, Ending]:
    """The first pass solves on `mesh`, and fails at once if that has too many panels.

    If the panels run out, the result is the last solution. If Newton's method fails, it is the last
    that was resolved, which may be of an easier problem, or else the start.
    """
    one = jnp.ones_like(task.steering.rtol)
    may_restart = task.refines and not task.has_own_guess and task.max_steps >= _FEW_STEPS
    no_response = jnp.zeros(2 * start.solved.free.shape, one.dtype)
    search = _Search(
        passes=jnp.int32(0),
        homotopy=RestartingHomotopy.first(one, may_restart),
        cuts=_Cuts(jnp.full(_MOST_JUMPS, jnp.nan, one.dtype), jnp.inf * one, jnp.int32(0)),
        polishes=jnp.bool(False),
        first_trouble=code(Status.SUCCESS),
        ending=Ending(code(Status.TOO_MANY_PANELS), record, no_response, 0 * one),
    )
    fits = mesh.count <= task.steering.most
    solutions = _Solutions(mesh, start, start)
    search, solutions = repeat_while(_Passes(task).one_pass, search, solutions, wanted & fits)
    return solutions.latest, search.ending


@dataclasses.dataclass
class _Passes:
    task: CuttingTask

    def one_pass(
        self, search: _Search, solutions: _Solutions, going: Array
    ) -> tuple[_Search, _Solutions, Array]:
        task = self.task
        outcome = self._solve(search, solutions, going)
        system = outcome.at.equations
        converged = succeeded(outcome.status)
        refined = self._refine(search, outcome, going & converged)
        is_resolved = converged & ~refined.was_cut
        homotopy = search.homotopy.after(converged, is_resolved)
        is_lost = self._is_lost(outcome.status, homotopy)

        # A new jump and a restart both begin with even panels.
        most = task.steering.most
        might_restart = going & (is_lost | (refined.mesh.count > most))
        even = self._even_panels_if(refined.has_new_jump | might_restart, refined.cuts, system.mesh)
        finer = select(refined.has_new_jump, even, refined.mesh)
        overflows = converged & refined.was_cut & (finer.count > most)
        is_spurious = overflows & (search.homotopy.strides.factor < _SPURIOUS)
        is_crowded = overflows & ~is_spurious
        is_lost |= is_spurious
        # A solution that only could not be polished is kept.
        restarts = going & is_lost & task.is_first & homotopy.can_restart & ~search.polishes

        is_solved = is_resolved & search.homotopy.has_arrived
        is_within_tol = meets_tol(system.conditions(outcome.at.x), task.tol)
        polishes = is_solved & ~search.polishes & ~is_within_tol
        is_done = is_solved & ~polishes
        trouble = first_failure(search.first_trouble, outcome.status)
        failure = jnp.where(is_crowded, code(Status.TOO_MANY_PANELS), _why_lost(trouble, search))
        status = jnp.where(is_done, code(Status.SUCCESS), failure)
        assert outcome.response is not None
        following = _Search(
            passes=search.passes + 1,
            homotopy=homotopy.restarted_if(restarts),
            cuts=refined.cuts,
            polishes=polishes,
            first_trouble=trouble,
            ending=Ending(status, outcome.record, outcome.response, outcome.leftover),
        )

        found = OnPanels(system.mesh, outcome.at.x)
        zero = OnPanels(even, jax.tree.map(jnp.zeros_like, found.solved))
        good = select(restarts, zero, select(going & is_resolved, found, solutions.good))
        latest = select(going, found, solutions.latest)
        # Failures are rare, and a branch spares the other passes a read of `good`.
        latest = recompute_if(restarts | (going & ~converged), lambda: good, latest)
        mesh = select(converged, finer, self._mesh_after_failure(system.mesh, good))
        mesh = select(restarts, even, mesh)

        has_ended = is_done | is_crowded | (is_lost & ~restarts) | (search.passes >= _MOST_PASSES)
        return following, _Solutions(mesh, latest, good), ~has_ended

    def _solve(
        self, search: _Search, solutions: _Solutions, wanted: Array
    ) -> Outcome[PanelSystem, Unknowns]:
        """The problem at which the homotopy stands."""
        task = self.task
        system = PanelSystem(search.homotopy.applied_to(task.scheme), solutions.mesh, task.closure)
        live = system.only_if(wanted)
        start = transferred(task.scheme, solutions.latest.mesh, solutions.latest.solved, live.mesh)
        tolerance = jnp.where(search.polishes, 0, _LEFTOVER * self._rtol(search))
        limits = Limits(tolerance, task.max_steps)
        return newton(system, Marching.of(live, start), start, limits, search.ending.record, wanted)

    def _rtol(self, search: _Search) -> Array:
        least = jnp.where(search.homotopy.has_arrived, 0, _ROUGH)
        return jnp.maximum(self.task.steering.rtol, least)

    def _refine(
        self, search: _Search, outcome: Outcome[PanelSystem, Unknowns], wanted: Array
    ) -> _Refined:
        system = outcome.at.equations
        cuts = search.cuts
        if not self.task.refines:
            return _Refined(system.mesh, jnp.bool(False), jnp.bool(False), cuts)
        system = system.only_if(wanted & ~self.task.keeps_mesh)
        steering = self.task.steering._replace(rtol=self._rtol(search))
        has_room_for_jump = jnp.isnan(cuts.jumps[-1])
        is_easier = ~search.homotopy.has_arrived
        found = improved_mesh(system, outcome.at.x, steering, has_room_for_jump, coarsen=is_easier)

        has_new_jump = ~jnp.isnan(found.jump)
        jumps = jnp.where(has_new_jump, jnp.append(found.jump, cuts.jumps[:-1]), cuts.jumps)
        is_afresh = has_new_jump | ~found.was_cut
        has_fallen = found.excess < cuts.least_excess / 2
        # Cuts toward an anchor end by themselves, at the narrowest panel.
        idle = jnp.where(is_afresh | has_fallen, 0, cuts.idle + ~found.is_at_anchor)
        # Cuts that chase the noise of an f that is not smooth would go on for ever. The mesh is
        # then left to the global estimate, and the next problem gets its own chance.
        is_futile = idle >= _IDLE_PASSES
        least_excess = jnp.where(has_fallen, found.excess, cuts.least_excess)
        least_excess = jnp.where(is_afresh | is_futile, jnp.inf, least_excess)
        return _Refined(
            mesh=select(is_futile, system.mesh, found.mesh),
            was_cut=found.was_cut & ~is_futile,
            has_new_jump=has_new_jump,
            cuts=_Cuts(jumps, least_excess, idle),
        )

    def _is_lost(self, status: Array, homotopy: RestartingHomotopy) -> Array:
        has_no_retreat = homotopy.strides.is_stuck | ~self.task.is_first
        wants_no_more = (status == code(Status.MAX_SHOTS)) & (self.task.max_steps < _FEW_STEPS)
        return (~succeeded(status) & has_no_retreat) | wants_no_more

    def _even_panels_if(self, needed: Array, cuts: _Cuts, otherwise: Panels) -> Panels:
        task = self.task
        if not task.refines:
            return otherwise
        return recompute_if(
            needed, lambda: even_panels(task.scheme, task.steering, cuts.jumps), otherwise
        )

    def _mesh_after_failure(self, mesh: Panels, good: OnPanels) -> Panels:
        """In float32 the cause may be a growth across one panel that uses up all digits."""
        in_float32 = epsilon(mesh.all.width) > 1e-10
        if self.task.refines and in_float32:
            return halved_if_few(mesh, self.task.steering.most)
        return good.mesh


def _why_lost(trouble: Array, search: _Search) -> Array:
    """A branch that was followed and ended is a stall, unless the problem itself is singular."""
    was_followed = search.homotopy.strides.reached > 0
    has_ended = was_followed & (trouble != code(Status.ILL_CONDITIONED))
    return jnp.where(has_ended | succeeded(trouble), code(Status.STALLED), trouble)
