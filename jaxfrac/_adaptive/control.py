"""Solve, check on halved panels, and tighten until the global error meets the goal.

The first solve of each pair is deliberately off by a few roundings, in f and in the times at which
it is sampled. A problem that amplifies rounding then shows it in the difference, where two solves
that round alike would hide it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation
from .._linearised import PanelSystem
from .._march import Steering
from .._panels import Panels, PanelScheme, Points
from .._problem import Goal
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, succeeded
from .conditioning import has_thin_layer
from .estimate import estimate, halved
from .solver import MeshRequest, MeshSolution, Solver

_FIRST_TIGHTNESS = 1 / 8  # of each panel's tolerance, over the goal
_LEAST_PANELS = 8  # so that a pulse of 0.6% of the span is sampled
# The first solve scales f by 1 + 16 epsilon, and samples it four times as far inside each panel.
_SKEW_OF_RATES = 16
_SKEW_OF_MARGIN = 4
# The next round aims this far below the goal, and tightens by no more than the second factor.
_AIM = 0.1
_MOST_TIGHTENING = 1e-6
_UNCHECKED_EXCESS = 1e3  # stands for that of a check that did not solve
_CHECK_OF_EVENTS = 1 / 64  # of the tolerance of the solve that it checks
_AT_ROUNDING = 4  # epsilons, below which a tighter panel gains nothing


class CheckedSolution(NamedTuple):
    """The last solution worth keeping, its points, its error, and its panels before halving."""

    solution: MeshSolution
    points: Points
    error: Array
    panels: Array


class _Round(NamedTuple):
    number: Array
    checking: Array
    tightness: Array
    failed_checks: Array
    error: Array
    panels: Array
    status: Array


def points_for(equation: Equation, gauss: bool | Array) -> Points:
    """One panel of 16 points can follow a growth that would use up all digits of float32."""
    degree = 16 if epsilon(equation.alpha) < 1e-10 else 8
    return Points(degree, gauss) if isinstance(gauss, bool) else Points(degree, None, gauss)


def first_steering(scheme: PanelScheme, goal: Goal, most: int, capacity: int) -> Steering:
    length = scheme.equation.length
    return Steering(
        plan=Panels.empty(capacity, scheme.dtype),
        leniency=jnp.full_like(length, jnp.inf),
        rtol=_FIRST_TIGHTNESS * goal.rtol,
        atol=_FIRST_TIGHTNESS * goal.atol,
        breaks=goal.breaks,
        widest=length / min(_LEAST_PANELS, most),
        most=jnp.int32(most),
        resolution=goal.resolution,
    )


def control(
    solver: Solver, scheme: PanelScheme, goal: Goal, most: int, blank: MeshSolution, wanted: Array
) -> CheckedSolution:
    """Reach `goal` on `most` panels or fewer, before they are halved."""
    zero = jnp.zeros_like(scheme.equation.length)
    tightness = zero + _FIRST_TIGHTNESS
    error = zero + jnp.inf
    first = _Round(zero, jnp.bool(False), tightness, zero, error, jnp.int32(0), blank.status)
    last, kept = repeat_while(_Control(solver, scheme, goal, most).step, first, blank, wanted)
    return CheckedSolution(
        kept._replace(status=last.status), scheme.points, last.error, last.panels
    )


@dataclasses.dataclass
class _Control:
    """A round is two steps: one solve that chooses its mesh, and one that checks it."""

    solver: Solver
    scheme: PanelScheme
    goal: Goal
    most: int

    def step(
        self, now: _Round, kept: MeshSolution, going: Array
    ) -> tuple[_Round, MeshSolution, Array]:
        checking = now.checking
        new, status = self._solve(now, kept, going)
        solved = succeeded(status)
        checked = going & checking & solved
        error, excess = self._compare(kept, new, checked)
        passed = checked & (excess <= 1)

        failed_checks = now.failed_checks + (checking & ~solved)
        at_rounding = now.tightness * self.goal.rtol <= _AT_ROUNDING * epsilon(error)
        hopeless = at_rounding | (failed_checks > 1) | (status == code(Status.TOO_MANY_PANELS))
        tightening = jnp.clip(_AIM / excess, _MOST_TIGHTENING, _AIM ** (now.number + 1))
        if self.scheme.equation.coupling is not None:
            # The first round only guessed the sizes of the components, so its excess says little.
            tightening = jnp.where(now.number == 0, _AIM, tightening)
        keep = going & (solved | (kept.mesh.count == 0))
        # After a check that missed, a tighter solve stalls for the same reason.
        inaccurate = checked & ~passed | (status == code(Status.STALLED)) & jnp.isfinite(now.error)
        following = _Round(
            number=now.number + checking,
            checking=~checking,
            tightness=now.tightness * jnp.where(checking, tightening, 1),
            failed_checks=failed_checks,
            error=jnp.where(checked, error, jnp.where(keep, jnp.inf, now.error)),
            panels=jnp.where(keep & ~checking, new.mesh.count, now.panels),
            status=jnp.where(inaccurate, self._why_inaccurate(kept), status),
        )
        record = select(going, new.search.record, kept.search.record)
        kept = select(keep, new, kept)
        kept = kept._replace(search=kept.search._replace(record=record))
        return following, kept, jnp.where(checking, ~passed & ~hopeless, solved)

    def _solve(self, now: _Round, kept: MeshSolution, going: Array) -> tuple[MeshSolution, Array]:
        """On the halves of the panels that were `kept`, or else skewed and on a new mesh."""
        scheme = self.scheme
        checking = now.checking
        usual = first_steering(scheme, self.goal, self.most, kept.mesh.capacity)
        plan = usual.plan
        if kept.events is None:
            plan = recompute_if(going & checking, lambda: halved(kept.mesh), plan)
        fits = plan.count <= plan.capacity
        steering = usual._replace(
            plan=plan,
            rtol=now.tightness * self.goal.rtol,
            atol=now.tightness * self.goal.atol,
            # Narrower panels in each round find a pulse that only the check has hit so far.
            widest=usual.widest * jnp.exp2(-now.number),
            most=jnp.where(checking, plan.capacity, self.most),
        )
        if kept.events is not None:
            # No plan can follow events that move, so the check chooses a finer mesh of its own.
            tighter = jnp.where(checking, _CHECK_OF_EVENTS, 1).astype(scheme.dtype)
            steering = steering._replace(
                rtol=tighter * steering.rtol,
                atol=tighter * steering.atol,
                widest=jnp.where(checking, steering.widest / 2, steering.widest),
            )
        if scheme.equation.coupling is not None:
            sizes = kept.mesh.masked(abs(kept.solved.states[:, 0])).max(axis=(0, 2))
            steering = steering._replace(sizes=sizes)
        factor = jnp.where(checking, 1, 1 + _SKEW_OF_RATES * epsilon(scheme.margin))
        margin = scheme.margin * jnp.where(checking, 1, _SKEW_OF_MARGIN)
        skewed = dataclasses.replace(scheme.scaled(factor.astype(scheme.dtype)), margin=margin)
        new = self.solver.solve(MeshRequest(skewed, kept, steering, checking, going & fits))
        return new, jnp.where(fits, new.status, code(Status.TOO_MANY_PANELS))

    def _compare(self, old: MeshSolution, new: MeshSolution, wanted: Array) -> tuple[Array, Array]:
        """The estimated error, with what the iterations left, and its ratio to the goal."""
        coarse, fine = (
            PanelSystem(self.scheme, x.mesh, self.solver.closure, x.events) for x in (old, new)
        )
        count = jnp.where(wanted, new.mesh.count, 0)
        found = estimate(coarse, old.solved, fine, new.solved, new.search, count)
        leftover = jnp.maximum(old.search.leftover, new.search.leftover)
        found = found._replace(error=found.error + leftover * found.size)
        excess = found.excess(self.goal.rtol, self.goal.atol)
        return found.error.max(), jnp.where(wanted, excess, _UNCHECKED_EXCESS)

    def _why_inaccurate(self, attempt: MeshSolution) -> Array:
        is_singular = attempt.mesh.is_at_limit(self.scheme.equation.t0)
        if not len(attempt.solved.free):
            return jnp.where(is_singular, code(Status.SINGULARITY), code(Status.ERROR_GROWTH))
        system = PanelSystem(self.scheme, attempt.mesh, self.solver.closure)
        is_singular |= has_thin_layer(system, attempt.solved, self.goal.rtol)
        return jnp.where(is_singular, code(Status.SINGULARITY), code(Status.ILL_CONDITIONED))
