"""What the estimate and the derivative ask of a linear solver, on a mesh of a fixed size."""

import abc
from typing import NamedTuple

from jax import Array

from ..residual import MeshEquations
from ..stiffness import Stiffness
from ..term import Iterate
from .one_turn import InOneTurn
from .stepper import Linearisation


class Conditioning(NamedTuple):
    """How far the equations amplify errors.

    Attributes:
        gain: of the defects that the nodes see, over what they would do to a well-conditioned
            problem. `Krylov` takes that of Newton's `Aim`, and `Dense` from a change of the data.
        resonance: of any other, such as what an iteration leaves, where `gain` may not cover that.
            Infinite if it cannot be found.
        per_merit: the error in each component for each unit of the merit that is left.
        rounding: the error in each component that rounding can cause.
        stiffness: which lessens the effect of a defect. None stands for none.
        response_of_y: to a change of its conditions, if the solver finds that.
        shares: the part of the gain that a defect in each panel meets, with axes (component,
            panel). Where y grows, a late one meets less. None stands for all of it.
    """

    gain: Array
    resonance: Array
    per_merit: Array
    rounding: Array
    stiffness: Stiffness | None
    response_of_y: Array | None
    shares: Array | None = None


class Accuracy(NamedTuple):
    """Of a derivative: `rtol`, with the components weighed by `sizes`.

    The status rests on a trial in one direction. A trial gets less effort, so that some is in
    reserve for the directions that the user asks for.
    """

    rtol: Array
    sizes: Array
    wanted: Array
    is_trial: bool = False


class LinearSolver(InOneTurn[MeshEquations]):
    """Solves R'(x) d = b, and its transpose."""

    def carried_over(self, old: MeshEquations, x: Iterate, new: MeshEquations) -> Iterate:
        """The best start on the `new` mesh that this solver can make of `x` on the `old`."""
        return old.transfer(x, new.mesh)

    @abc.abstractmethod
    def conditioning(
        self, at: Linearisation, sizes: Array, gain: Array, wanted: Array
    ) -> Conditioning:
        """At a solution. `gain` is what the steps toward it have shown."""

    @abc.abstractmethod
    def solve(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        """NaN if the accuracy is not reached."""

    @abc.abstractmethod
    def solve_transposed(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        """NaN if the accuracy is not reached."""
