"""What Newton's method asks of a linear solver: a step, and a trial along it."""

import abc
from typing import Any, ClassVar, Generic, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from typing_extensions import TypeVar

from ..._panels import Unknowns
from ..._support.arrays import epsilon, largest
from ..damping import Damping
from ..residual import MeshEquations
from ..term import Iterate

# The equations R(x) = 0, and their unknowns.
Equations = TypeVar("Equations", default=MeshEquations)
X = TypeVar("X", bound=Iterate | Unknowns, default=Iterate)

_LEAST_MERIT = 4  # roundings


class Linearisation(NamedTuple, Generic[Equations, X]):
    """The Jacobian R'(x). `factors` are the solver's own, and may come from an earlier x."""

    equations: Equations
    x: X
    factors: Any


class Aim(NamedTuple):
    """How far a Newton step is worth solving for.

    Attributes:
        tolerance: on y, as a part of its size.
        gain: by how much the error of y may exceed the merit.
        curvature: a step with the merit m leaves about this times m^2, however well it is solved.
    """

    tolerance: Array
    gain: Array
    curvature: Array

    def merit(self, y: Array, sizes: Array) -> Array:
        """The merit that is small enough. It is measured against `sizes`, which may exceed y."""
        shares = largest(y) / sizes
        share = jnp.where(shares > 0, shares, 1).min()
        return jnp.maximum(self.tolerance * share / self.gain, _LEAST_MERIT * epsilon(share))


class Step(NamedTuple, Generic[X]):
    """A Newton step.

    Attributes:
        sizes: of the components, against which its merits are measured.
        merit: of the residual that it is to remove.
        left: the part of that merit which it leaves in the linear equations: 0 from a direct
            solver. It may be NaN if the solve failed.
        response: of the free values to the conditions' residual, if the solver finds that.
    """

    change: X
    sizes: Array
    merit: Array
    left: Array
    response: Array | None = None


class Position(NamedTuple, Generic[Equations, X]):
    """Where the iteration stands: at x, with the part `damping` of a `step` to be tried.

    Attributes:
        residual: at x, if the solver keeps that.
        needs_step: the `step` is an old one.
    """

    at: Linearisation[Equations, X]
    residual: X | None
    step: Step[X]
    damping: Array
    needs_step: Array


class Beginning(NamedTuple, Generic[X]):
    """For the first `Position`. Its `step` only has the right shapes."""

    residual: X | None
    step: Step[X]
    is_finite: Array


class Trial(NamedTuple, Generic[X]):
    """x + l d, as the solver judges it.

    Attributes:
        merit: NaN if it is not finite.
        curvature, gain: as in `Aim`, by what this trial shows.
        leftover: the error of y that is thought to be left, as a part of its size.
    """

    x: X
    residual: X | None
    merit: Array
    curvature: Array
    gain: Array
    leftover: Array
    has_converged: Array


class Turn(NamedTuple, Generic[X]):
    """What one turn of the iteration has found.

    Attributes:
        conditions: their residual at x, if the step is new.
        was_tried: false if the turn only found the step. The `trial` then counts only if that
            step is so small that it has converged.
        status: of the linear solve. A failure ends the iteration.
    """

    step: Step[X]
    conditions: Array
    trial: Trial[X]
    was_tried: Array
    status: Array


class Stepper(eqx.Module, Generic[Equations, X]):
    """Nothing here has a derivative."""

    damping: ClassVar[Damping]

    def factorise(self, equations: Equations, x: X) -> Any:
        """What is worth keeping for several solves, or None."""
        return None

    @abc.abstractmethod
    def begin(self, equations: Equations, x: X) -> Beginning[X]: ...

    @abc.abstractmethod
    def turn(self, position: Position[Equations, X], aim: Aim, wanted: Array) -> Turn[X]: ...
