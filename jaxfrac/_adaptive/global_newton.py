"""A boundary problem by Newton's method over the whole span, refining the mesh between solves.

Where Newton fails from its start, f is weakened by a factor until it converges, and the factor is
then raised back to 1 in steps, each from the solution before.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._panels import Panels, System, Unknowns, damped_newton, response_time
from .._shooting import Record
from .._support.arrays import epsilon, select
from .._support.loops import repeat_while
from .._support.status import Status, code, fail_unless, first_failure, succeeded
from .attempt import Attempt, Notes, Solver, Task
from .guess import Guess
from .refinement import first_mesh, improved_mesh, transferred

_MAX_PASSES = 400
_MAX_JUMPS = 32
_FEW_ITERATIONS = 16
# The steps of the factor on f are ratios. Below the least, the branch has turned back or ended.
_FIRST_RATIO, _LEAST_RATIO, _LARGEST_RATIO = 3.0, 1.02, 10.0
_WEAKENING, _WEAKEST = 30.0, 1e-12
# A weakened problem is only a start for the next, so it needs few digits.
_ROUGH = 1e-5


class _Continuation(NamedTuple):
    factor: Array
    reached: Array  # the largest factor solved, or 0
    ratio: Array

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
    first_trouble: Array
    status: Array
    record: Record
    leftover: Array


class _Solved(NamedTuple):
    mesh: Panels
    unknowns: Unknowns


class ByGlobalNewton(Solver):
    """`tol` bounds the residual besides. Unless it `refines`, every task must have a plan."""

    guess: Guess
    tol: Array
    max_iterations: int = eqx.field(static=True)
    refines: bool = eqx.field(static=True, default=True)

    def attempt(self, task: Task) -> Attempt:
        steering, previous = task.steering, task.previous

        def solve(now: _Pass, bulk: tuple[Panels, _Solved, _Solved], going: Array) -> Any:
            mesh, latest, good = bulk
            system = System(task.scheme.scaled(now.continuation.factor), mesh, self.closure)
            final = now.continuation.factor == 1
            rtol = jnp.where(final, steering.rtol, jnp.maximum(steering.rtol, _ROUGH))
            start = transferred(task.scheme, *latest, system.only_if(going).mesh)
            solved, status, _, leftover, record = damped_newton(
                system,
                start,
                rtol / 16,
                self.max_iterations,
                going,
                now.record,
                Record.add,
            )
            converged = succeeded(status)

            finer, was_cut, jumps = mesh, jnp.bool(False), now.jumps
            if self.refines:
                surveyed = system.only_if(going & converged & ~task.checking)
                goal = steering._replace(rtol=rtol)
                finer, was_cut, jumps = improved_mesh(surveyed, solved, goal, jumps, ~final)

            resolved = converged & ~was_cut
            onward = select(resolved, now.continuation.raised(), now.continuation)
            continuation = select(converged, onward, now.continuation.lowered())
            trouble = jnp.where(succeeded(now.first_trouble), status, now.first_trouble)
            # Only the first attempt may leave the problem: the others start at its solution.
            lost = ~converged & (continuation.is_stuck | (previous.mesh.count > 0))
            # Someone who allows so few iterations does not want a continuation.
            lost |= (status == code(Status.MAX_SHOTS)) & (self.max_iterations < _FEW_ITERATIONS)
            crowded = converged & was_cut & (finer.count > steering.most)
            done = resolved & final
            status = jnp.where(crowded, code(Status.TOO_MANY_PANELS), _why_lost(trouble, now))
            status = jnp.where(done, code(Status.SUCCESS), status)
            going_on = ~(done | lost | crowded) & (now.number < _MAX_PASSES)

            found = _Solved(mesh, solved)
            good = select(going & resolved, found, good)
            latest = select(going, select(converged, found, good), latest)
            following = _Pass(
                now.number + 1, continuation, jumps, trouble, status, record, leftover
            )
            retry = good.mesh
            if self.refines and epsilon(rtol) > 1e-10:
                retry = _halved_if_few(mesh, steering.most)
            return following, (select(converged, finer, retry), latest, good), going_on

        one = jnp.ones_like(steering.rtol)
        jumps = jnp.full(_MAX_JUMPS, jnp.nan, one.dtype)
        fresh = task.wanted & (previous.mesh.count == 0)
        mesh = steering.plan
        if self.refines:
            mesh = select(task.checking, mesh, first_mesh(task.scheme, steering, jumps))
            mesh = self.guess.resolved_on(task.scheme, mesh, fresh)
        guessed = self.guess.on_panels(System(task.scheme, mesh, self.closure).only_if(fresh))
        start = select(fresh, _Solved(mesh, guessed), _Solved(previous.mesh, previous.solved))
        mesh = select(task.checking, steering.plan, start.mesh)
        fits = mesh.count <= steering.most
        first = _Pass(
            jnp.int32(0),
            _Continuation(one, 0 * one, _FIRST_RATIO * one),
            jumps,
            code(Status.SUCCESS),
            code(Status.TOO_MANY_PANELS),
            previous.notes.record,
            0 * one,
        )
        last, (_, latest, _) = repeat_while(solve, first, (mesh, start, start), task.wanted & fits)
        leftover = jnp.maximum(last.leftover - 8 * epsilon(one), 0)
        system = System(task.scheme, latest.mesh, self.closure)
        residual = system.residual(latest.unknowns)
        status = first_failure(
            last.status, fail_unless(abs(residual).max() <= self.tol, Status.STALLED)
        )
        stalled = last.status == code(Status.STALLED)
        # In a layer of width w, terms that are 1 / w times the solution must cancel.
        steepness = _steepness(system, latest.unknowns)
        too_thin = stalled & (steepness > jnp.maximum(100, steering.rtol / epsilon(one)))
        status = jnp.where(too_thin, code(Status.SINGULARITY), status)
        return Attempt(
            *latest, status, Notes(last.record, residual, previous.notes.slope, leftover)
        )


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
