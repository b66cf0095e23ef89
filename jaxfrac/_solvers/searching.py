"""What every search for the free initial values shares, whatever its method and rule."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._adaptive import Guess
from .._arguments import BoundaryData, Problem, Settings
from .._results import ShootingSolution
from .._shooting import Record, Secant, Start
from .._support.derivatives import constant


@dataclasses.dataclass
class Searcher:
    """One traced boundary or terminal value problem."""

    problem: Problem
    conditions: BoundaryData
    settings: Settings

    def __post_init__(self) -> None:
        self.settings = constant(self.settings)
        self.rule = self.settings.rule or Secant()
        self.equation = self.problem.equation(above_one=not self.conditions.is_terminal)
        self.boundary = self.conditions.boundary(self.problem)

    def guessed_free(self) -> Array | None:
        return constant(self.conditions).guessed_free(constant(self.problem))

    def start(self, first: Array | None, wanted: Array | bool) -> Start:
        """Start at `first`, or where the conditions suggest. Unless `wanted`, take no shot."""
        start = constant(self.boundary).start(constant(self.problem.t1 - self.problem.t0))
        if first is not None:
            no_unit_step = jnp.zeros_like(start.unit_step)
            start = dataclasses.replace(start, first=first, second=first, unit_step=no_unit_step)
        return dataclasses.replace(start, first=jnp.where(wanted, start.first, jnp.nan))

    def whole_guess(self) -> Guess:
        """Where Newton's method over the whole span starts."""
        free, curve = self.guessed_free(), constant(self.conditions.curve)
        if free is None:
            return Guess(self.start(None, True).second)
        return Guess(free, bend=True) if curve is None else Guess(free, curve.function)

    def residual_limit(self) -> Array:
        tol = self.settings.tol
        return jnp.full((), jnp.inf, self.problem.t0.dtype) if tol is None else tol

    def with_history(
        self, fields: dict[str, Any], record: Record, residual: Array
    ) -> ShootingSolution:
        (guesses, residuals), shapes = record.history(), self.conditions
        return ShootingSolution(
            **fields,
            shots=record.shots,
            residual=residual.reshape(shapes.residual_shape),
            guesses=constant(self.boundary)
            .to_guess(guesses)
            .reshape(len(guesses), *shapes.guess_shape),
            residuals=residuals.reshape(len(guesses), *shapes.residual_shape),
            truncated=None,
        )
