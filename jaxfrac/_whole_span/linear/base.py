"""What the solver of the whole span asks of a linear solver."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._support.arrays import epsilon, largest
from ..residual import MeshEquations
from ..stiffness import Stiffness
from ..term import Iterate

_LEAST_MERIT = 4  # roundings


class Linearisation(NamedTuple):
    """The Jacobian R'(x). `factors` are the solver's own, and may come from an earlier x."""

    equations: MeshEquations
    x: Iterate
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


class Step(NamedTuple):
    """A Newton step.

    Attributes:
        sizes: of the components, against which its merits are measured.
        merit: of the residual that it is to remove.
        left: the part of that merit which it leaves in the linear equations. NaN if it failed.
    """

    change: Iterate
    sizes: Array
    merit: Array
    left: Array


class Conditioning(NamedTuple):
    """How far the equations amplify errors.

    Attributes:
        gain: of the defects that the nodes see, over what they would do to a well-conditioned
            problem. `Krylov` takes it from Newton's steps, and `Dense` from a change of the data.
        resonance: of any other, such as what an iteration leaves, where `gain` may not cover that.
            Infinite if it cannot be found.
        per_merit: the error in each component for each unit of the merit that is left.
        rounding: the error in each component that rounding can cause.
        stiffness: which lessens the effect of a defect. None stands for none.
        response: of y to a change of its conditions, if the solver finds that.
        shares: the part of the gain that a defect in each panel meets, with axes (component,
            panel). Where y grows, a late one meets less. None stands for all of it.
    """

    gain: Array
    resonance: Array
    per_merit: Array
    rounding: Array
    stiffness: Stiffness | None
    response: Array | None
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


class LinearSolver(eqx.Module):
    """Solves R'(x) d = b. Nothing here has a derivative."""

    def factorise(self, equations: MeshEquations, x: Iterate) -> Any:
        """What is worth keeping for several solves, or None."""
        return None

    def start(self, equations: MeshEquations, x: Iterate) -> Iterate:
        """The best start that this solver can make of an `x` from another mesh."""
        return x

    @abc.abstractmethod
    def step(self, at: Linearisation, residual: Iterate, aim: Aim, wanted: Array) -> Step: ...

    @abc.abstractmethod
    def merit(self, at: Linearisation, residual: Iterate, sizes: Array) -> Array:
        """A norm of `residual`: about its effect on y, as a part of `sizes`."""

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
