"""Find a Newton step and try it in one turn, as a solver does whose merit is cheap.

The trial has converged if its merit, times the *gain* that the steps have shown, is within the
tolerance. It has also converged if a full step fails to halve a merit that is tiny: that is
rounding, which the estimate of the error accounts for.
"""

import abc
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from typing_extensions import TypeVar

from ..._support.arrays import all_finite, epsilon, largest, select
from ..._support.status import Status, fail_unless
from ..damping import Quartering
from ..residual import MeshEquations
from ..term import Iterate
from .stepper import Aim, Beginning, Linearisation, Position, Step, Stepper, Trial, Turn

# A linear solve that leaves this part of the merit has failed.
_FAILED = 1 / 2


class _HasResidual(Protocol):
    def residual(self, x: Iterate) -> Iterate: ...


Equations = TypeVar("Equations", bound=_HasResidual, default=MeshEquations)


class InOneTurn(Stepper[Equations, Iterate]):
    damping = Quartering()

    @abc.abstractmethod
    def step(
        self, at: Linearisation[Equations], residual: Iterate, aim: Aim, wanted: Array
    ) -> Step: ...

    @abc.abstractmethod
    def merit(self, at: Linearisation[Equations], residual: Iterate, sizes: Array) -> Array:
        """A norm of `residual`: about its effect on y, as a part of `sizes`."""

    def begin(self, equations: Equations, x: Iterate) -> Beginning:
        residual = equations.residual(x)
        one = jnp.ones((), x.y.dtype)
        no_step = Step(x, jnp.ones(len(x.y), one.dtype), one, one)
        return Beginning(residual, no_step, all_finite(residual.free, residual.density))

    def turn(self, position: Position[Equations], aim: Aim, wanted: Array) -> Turn:
        at = position.at
        assert position.residual is not None
        new_step = self.step(at, position.residual, aim, position.needs_step)
        step = select(position.needs_step, new_step, position.step)

        x = _advanced(at.x, step.change, position.damping)
        residual = at.equations.residual(x)
        merit = self.merit(at, residual, step.sizes)
        gain = jnp.fmax(aim.gain, (largest(step.change.y) / step.sizes).max() / step.merit)
        is_small = merit <= aim._replace(gain=gain).merit(x.y, step.sizes)
        is_solved = step.left < _FAILED
        trial = Trial(
            x=x,
            residual=residual,
            merit=merit,
            # For a damped step this is too large, which only loosens the next linear solve.
            curvature=abs(merit - step.left * step.merit) / step.merit**2,
            gain=gain,
            leftover=gain * merit,
            has_converged=is_solved & (is_small | _has_met_rounding(step, position.damping, merit)),
        )
        status = fail_unless(is_solved, Status.STALLED)
        return Turn(step, position.residual.free, trial, jnp.bool(True), status)


def _advanced(x: Iterate, step: Iterate, damping: Array) -> Iterate:
    """What is left of a y that the step cancels is rounding, and would never look settled."""
    trial = x.plus(step, damping)
    has_vanished = largest(trial.y).max() < epsilon(x.y) ** 0.8 * largest(x.y).max()
    trial = jax.tree.map(lambda part: jnp.where(has_vanished, 0, part), trial)
    # XLA would find it again for each use, and could then not vectorise f.
    return lax.optimization_barrier(trial)


def _has_met_rounding(step: Step, damping: Array, merit: Array) -> Array:
    """A full step that was solved for has failed to halve the merit, though that is tiny."""
    was_in_vain = (damping == 1) & (step.left < 1 / 8) & (merit > step.merit / 2)
    return was_in_vain & (merit < epsilon(merit) ** 0.45)
