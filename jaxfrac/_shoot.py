"""Solve by shooting: the part that boundary and terminal value problems share."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ._arrays import epsilon, standard_promotion
from ._boundary import Boundary
from ._boundary_inputs import Conditions, Settings
from ._derivatives import constant, differentiable_if
from ._equation import Equation, Trajectory
from ._problem import Problem
from ._result import Values, largest_difference, solution_fields
from ._shooting import Found, Start, Tolerance, search, with_derivative
from ._solution import ShootingSolution
from ._stand_in import equation_or_stand_in
from ._status import succeeded
from ._target import Target


@dataclasses.dataclass
class Shooter:
    """One traced problem. `target` is its shooting map, cut off from all derivatives."""

    problem: Problem
    conditions: Conditions
    settings: Settings

    def __post_init__(self) -> None:
        self.settings = constant(self.settings)
        self.equation = self.problem.equation(above_one=not self.conditions.is_terminal)
        self.boundary = self.conditions.boundary(self.problem)
        self.target = Target.of(*constant((self.equation, self.boundary)), self.problem.method)

    def start(self, first: Array | None, wanted: Array) -> Start:
        """Start at `first`, or where the conditions suggest. Unless `wanted`, take no shot."""
        start = self.target.boundary.start(self.target.scheme.equation.length)
        if first is not None:
            no_unit_step = jnp.zeros_like(start.unit_step)
            start = dataclasses.replace(start, first=first, second=first, unit_step=no_unit_step)
        return dataclasses.replace(start, first=jnp.where(wanted, start.first, jnp.nan))

    def search(self, start: Start) -> Found:
        tolerance = self.settings.tolerance(epsilon(start.first))
        return search(self.target, self.settings.rule, start, tolerance, self.settings.max_shots)

    def solution(self, found: Found) -> ShootingSolution:
        """Wrap the outcome of a search, and attach its derivative."""
        best, method = found.best, self.problem.method
        values = self.target.values(best.free, found.payload)
        error = self._estimate_error(found, values) if self.settings.estimate_error else None

        def replay(
            given: tuple[Equation, Boundary, Trajectory, Array], free: Array
        ) -> tuple[Array, Values]:
            equation, boundary, solved, success = given
            return Target.of(equation, boundary, method).replay(free, solved, success)

        success = succeeded(found.status)
        equation = equation_or_stand_in(success, self.equation)
        given = equation, differentiable_if(success, self.boundary), found.payload, success
        values = with_derivative(replay, given, best.free, values)
        guesses, shots = self.target.boundary.to_guess(found.guesses), len(found.guesses)
        return ShootingSolution(
            **solution_fields(self.problem, self.equation, values, found.status, error),
            shots=found.shots,
            residual=best.residual.reshape(self.conditions.residual_shape),
            guesses=guesses.reshape(shots, *self.conditions.guess_shape),
            residuals=found.residuals.reshape(shots, *self.conditions.residual_shape),
            truncated=None,
        )

    def _estimate_error(self, found: Found, values: Values) -> Array:
        """Solve again on a finer mesh, to a residual so much smaller that this one's shows."""
        equation, method = self.target.scheme.equation, self.problem.method
        target = Target.of(equation, self.target.boundary, method.refined(equation))
        eps = epsilon(values.y)
        tolerance = Tolerance(abs(found.best.residual).min() / 16, 4 * eps, eps**0.5)
        start = self.start(found.best.free, succeeded(found.status))
        again = search(target, self.settings.rule, start, tolerance, max_shots=64)
        finer = target.values(again.best.free, again.payload)
        return largest_difference(equation, method, values, finer, succeeded(again.status))


@eqx.filter_jit
@standard_promotion()
def shoot(
    problem: Problem, conditions: Conditions, settings: Settings, valid: Array
) -> ShootingSolution:
    shooter = Shooter(problem, conditions, settings)
    guess = constant(conditions.flat_guess(problem))
    first = None if guess is None else shooter.target.boundary.to_free(guess)
    return shooter.solution(shooter.search(shooter.start(first, valid)))
