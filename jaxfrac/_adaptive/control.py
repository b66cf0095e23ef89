"""Solve, check on halved panels, and tighten until the global error meets the goal.

Each *round* has two phases, which one loop takes in turn so that the solver is compiled once.

1. Solve on a mesh whose panels each have an error of at most `tightness` times the goal.
2. Check: solve again on the halves of those panels, and `estimate` the error from the difference.

`step` succeeds if the verdict on that estimate is good: see `_whole_span/verdict.py`. Otherwise it
makes the next round tighter, until that reaches the rounding.

The first solve of each pair is deliberately off by a few roundings: see `_skewed`.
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
from .._support.arrays import epsilon, largest, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, succeeded
from .conditioning import has_thin_layer
from .estimate import Compared, estimate, halved
from .solver import MeshRequest, MeshSolution, Solver

_FIRST_TIGHTNESS = 1 / 8  # of each panel's tolerance, over the goal
_LEAST_PANELS = 8  # so that a pulse of 0.6% of the span is sampled
_SKEW_OF_RATES = 16  # roundings
_SKEW_OF_MARGIN = 4  # times as far inside each panel
_AIM = 0.1  # the next round aims this far below the goal
_MOST_TIGHTENING = 1e-6  # in one round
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
    """`error`, `panels` and `status` belong to the solution that is kept."""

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
    first = _Round(
        number=zero,
        checking=jnp.bool(False),
        tightness=zero + _FIRST_TIGHTNESS,
        failed_checks=zero,
        error=zero + jnp.inf,
        panels=jnp.int32(0),
        status=blank.status,
    )
    last, kept = repeat_while(_Control(solver, scheme, goal, most).step, first, blank, wanted)
    return CheckedSolution(
        kept._replace(status=last.status), scheme.points, last.error, last.panels
    )


@dataclasses.dataclass
class _Control:
    solver: Solver
    scheme: PanelScheme
    goal: Goal
    most: int

    def step(
        self, current: _Round, kept: MeshSolution, going: Array
    ) -> tuple[_Round, MeshSolution, Array]:
        """One phase of the `current` round."""
        checking = current.checking
        new, status = self._solve(current, kept, going)
        is_solved = succeeded(status)
        is_checked = going & checking & is_solved
        error, excess = self._compare(kept, new, is_checked)
        is_accurate = is_checked & (excess <= 1)

        # After a check that missed, a tighter solve stalls for the same reason.
        stalls_again = (status == code(Status.STALLED)) & jnp.isfinite(current.error)
        is_inaccurate = is_checked & ~is_accurate | stalls_again
        # Even a failure is worth keeping, if there is nothing else.
        keeps_new = going & (is_solved | (kept.mesh.count == 0))
        following = _Round(
            number=current.number + checking,
            checking=~checking,
            tightness=current.tightness * jnp.where(checking, self._tightening(current, excess), 1),
            failed_checks=current.failed_checks + (checking & ~is_solved),
            error=jnp.where(is_checked, error, jnp.where(keeps_new, jnp.inf, current.error)),
            panels=jnp.where(keeps_new & ~checking, new.mesh.count, current.panels),
            status=jnp.where(is_inaccurate, self._why_inaccurate(kept), status),
        )
        record = select(going, new.search.record, kept.search.record)
        kept = select(keeps_new, new, kept)
        kept = kept._replace(search=kept.search._replace(record=record))

        is_at_rounding = current.tightness * self.goal.rtol <= _AT_ROUNDING * epsilon(error)
        is_crowded = status == code(Status.TOO_MANY_PANELS)
        is_hopeless = is_at_rounding | (following.failed_checks > 1) | is_crowded
        return following, kept, jnp.where(checking, ~is_accurate & ~is_hopeless, is_solved)

    def _tightening(self, current: _Round, excess: Array) -> Array:
        """By what the check has missed, and at least by more in each round."""
        tightening = jnp.clip(_AIM / excess, _MOST_TIGHTENING, _AIM ** (current.number + 1))
        if self.scheme.equation.coupling is None:
            return tightening
        # In a large system the first round only guessed the sizes, so its excess says little.
        return jnp.where(current.number == 0, _AIM, tightening)

    def _solve(
        self, current: _Round, kept: MeshSolution, going: Array
    ) -> tuple[MeshSolution, Array]:
        """On the halves of the panels that were `kept`, or else skewed and on a new mesh."""
        steering = self._steering(current, kept, going)
        fits = steering.plan.count <= steering.plan.capacity
        scheme = _skewed(self.scheme, unless=current.checking)
        new = self.solver.solve(MeshRequest(scheme, kept, steering, current.checking, going & fits))
        return new, jnp.where(fits, new.status, code(Status.TOO_MANY_PANELS))

    def _steering(self, current: _Round, kept: MeshSolution, going: Array) -> Steering:
        checking = current.checking
        usual = first_steering(self.scheme, self.goal, self.most, kept.mesh.capacity)
        steering = usual._replace(
            rtol=current.tightness * self.goal.rtol,
            atol=current.tightness * self.goal.atol,
            # Narrower panels in each round find a pulse that only the check has hit so far.
            widest=usual.widest * jnp.exp2(-current.number),
            most=jnp.where(checking, usual.plan.capacity, self.most),
        )
        if self.scheme.equation.coupling is not None:
            sizes = kept.mesh.masked(abs(kept.solved.states[:, 0])).max(axis=(0, 2))
            steering = steering._replace(sizes=sizes)
        if kept.events is None:
            plan = recompute_if(going & checking, lambda: halved(kept.mesh), usual.plan)
            return steering._replace(plan=plan)

        # No plan can follow events that move, so the check chooses a finer mesh of its own.
        tighter = jnp.where(checking, _CHECK_OF_EVENTS, 1).astype(self.scheme.dtype)
        return steering._replace(
            rtol=tighter * steering.rtol,
            atol=tighter * steering.atol,
            widest=jnp.where(checking, steering.widest / 2, steering.widest),
        )

    def _compare(self, old: MeshSolution, new: MeshSolution, wanted: Array) -> tuple[Array, Array]:
        """The estimated error, with what the iterations left, and its ratio to the goal."""
        coarse, fine = (
            Compared(PanelSystem(self.scheme, x.mesh, self.solver.closure, x.events), x.solved)
            for x in (old, new)
        )
        found = estimate(coarse, fine, new.search, jnp.where(wanted, new.mesh.count, 0))
        leftover = jnp.maximum(old.search.leftover, new.search.leftover)
        found = found._replace(error=found.error + leftover * found.size)
        excess = found.verdict(self.goal).excess
        # NaN would lose every comparison between routes.
        return largest(found.error, 0), jnp.where(wanted, excess, _UNCHECKED_EXCESS)

    def _why_inaccurate(self, attempt: MeshSolution) -> Array:
        is_singular = attempt.mesh.is_at_limit(self.scheme.equation.t0)
        if not len(attempt.solved.free):
            return jnp.where(is_singular, code(Status.SINGULARITY), code(Status.ERROR_GROWTH))
        system = PanelSystem(self.scheme, attempt.mesh, self.solver.closure)
        is_singular |= has_thin_layer(system, attempt.solved, self.goal.rtol)
        return jnp.where(is_singular, code(Status.SINGULARITY), code(Status.ILL_CONDITIONED))


def _skewed(scheme: PanelScheme, unless: Array) -> PanelScheme:
    """Off by a few roundings, in the size of f and in the times at which it is sampled.

    A problem that amplifies rounding then shows it in the difference from the check, where two
    solves that round alike would hide it. A search skews its conditions too, in `shooting.py`.
    """
    factor = jnp.where(unless, 1, 1 + _SKEW_OF_RATES * epsilon(scheme.margin))
    margin = scheme.margin * jnp.where(unless, 1, _SKEW_OF_MARGIN)
    return dataclasses.replace(scheme.scaled(factor.astype(scheme.dtype)), margin=margin)
