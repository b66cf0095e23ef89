"""What the programs on a fixed grid need from a discretisation."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._discretisation import (
    Equation,
    FixedMesh,
    Initial,
    Trajectory,
    Values,
    with_finite_weights,
    zero_unless,
)
from .._problem import Searcher
from .._shooting import Start
from .._support.arrays import Tree
from .._support.loops import in_chunks

_NUMBERS_AT_ONCE = 2**27
_BLOCK_STEPS = 48
_FACTORS = 128  # numbers for each entry of df/dy in a large system


class Scheme(eqx.Module):
    """An equation with its weights computed, ready for any number of initial values.

    Attributes:
        times: the nodes at which f is evaluated.
        slope_response: `Equation.slope_response` at those nodes.
    """

    equation: Equation
    times: Array
    slope_response: Array

    @property
    def has_fallbacks(self) -> bool:
        """Without them a failed shot only says that another scheme is needed."""
        return True

    def diagnosis(self, equation: Equation, values: Values) -> dict[str, Any]:
        """Further fields of the `Solution`, which explain a failure."""
        return {}

    def nan_trajectory(self) -> Trajectory:
        """A trajectory of NaN."""
        shape = len(self.slope_response), self.equation.components, self.times.size
        states = jnp.full(shape, jnp.nan, self.times.dtype)
        return Trajectory(states, states[0])

    def zero_unless(self, success: Array) -> Self:
        return dataclasses.replace(self, equation=zero_unless(success, self.equation))

    def tabulate(self, initial: Initial, solved: Trajectory) -> Values:
        return Values(self.values(initial, solved), initial, solved.rates)

    def in_bounded_memory(self, solve: Callable[..., Tree], tangents: int) -> Callable[..., Tree]:
        """`solve`, which takes a large batch of systems in parts. It has no derivative.

        The matrices of a block and the `tangents` of a search grow as the square of the components.
        """
        components = self.equation.components
        if components == 1:
            return solve
        coupling = self.equation.coupling
        entries = components * _BLOCK_STEPS**2 if coupling is None else coupling.block * _FACTORS
        numbers = components * (self.times.size * tangents + entries)
        return in_chunks(solve, max(_NUMBERS_AT_ONCE // numbers, 1))

    @abc.abstractmethod
    def solve(self, initial: Initial) -> tuple[Trajectory, Array]:
        """The trajectory and its status. It has no derivative."""

    @abc.abstractmethod
    def with_derivative(self, initial: Initial, solved: Trajectory) -> Trajectory:
        """What `solve` returned, made differentiable without solving again."""

    @abc.abstractmethod
    def values(self, initial: Initial, solved: Trajectory) -> Array:
        """y on the method's mesh, with axes (components, points)."""


class Grid(abc.ABC):
    """A discretisation whose points are known in advance."""

    differentiable = True  # or else the inputs are known to be concrete and checked

    @property
    def end(self) -> Array | int:
        """The mesh point at which the right condition holds."""
        return -1

    def start(self, shooter: Searcher, valid: Array) -> Start:
        return shooter.start(shooter.guessed_free(), valid)

    def with_finite_weights(self, equation: Equation, above_one: bool) -> tuple[Equation, Any]:
        """The equation to discretise, and whether it is the one that was given."""
        return (
            with_finite_weights(equation, int(above_one))
            if self.differentiable
            else (equation, True)
        )

    @abc.abstractmethod
    def mesh(self, equation: Equation) -> FixedMesh: ...

    @abc.abstractmethod
    def discretise(self, equation: Equation) -> Scheme: ...

    @abc.abstractmethod
    def slope_weights(self, equation: Equation, point: Any) -> Array:
        """The weights, shaped like the rates, of y' - y'(t0) = I^(alpha - 1) F at `end`."""

    @abc.abstractmethod
    def refined(self, equation: Equation) -> "Grid":
        """The same method, so much finer that its error is a small part of this one's."""
