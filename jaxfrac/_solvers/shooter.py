"""Solve by shooting on a fixed grid: the part that boundary and terminal value problems share."""

import dataclasses

import jax
from jax import Array

from .._arguments import BoundaryData, Problem, Settings
from .._boundary import Boundary, ResidualMap
from .._results import ShootingSolution
from .._shooting import Found, Shot, Start, Tolerance, search, with_derivative
from .._support.arrays import epsilon, select
from .._support.derivatives import constant, differentiable_if
from .._support.programs import compiled
from .._support.status import succeeded
from .._volterra import Equation, Trajectory, Values, equation_or_trivial
from .searching import Searcher
from .solution_fields import largest_difference, solution_fields


@dataclasses.dataclass
class Shooter(Searcher):
    """Its `shooting_map` is cut off from all derivatives."""

    def __post_init__(self) -> None:
        super().__post_init__()
        stride = None if self.problem.stride is None else self.problem.stride.factor
        self.shooting_map = ResidualMap.of(
            *constant((self.equation, self.boundary)), self.problem.method, stride
        )

    def sample(self, free: Array) -> Shot:
        return jax.vmap(self.shooting_map.shoot)(free)[0]

    def search(self, start: Start) -> Found:
        def run(shooting_map: ResidualMap, start: Start, tol: Array | None) -> Found:
            tolerance = Tolerance.automatic(epsilon(start.first)) if tol is None else Tolerance(tol)
            return search(shooting_map, self.rule, start, tolerance, self.settings.max_shots)

        bounded = self.shooting_map.scheme.in_bounded_memory(run, len(start.first))
        return bounded(self.shooting_map, start, self.settings.tol)

    def solution(self, found: Found) -> ShootingSolution:
        best, method = found.best, self.problem.method
        values = self.shooting_map.values(best.free, found.trajectory)
        error = self._estimate_error(found, values) if self.settings.estimate_error else None

        def replay(
            given: tuple[Equation, Boundary, Trajectory, Array], free: Array
        ) -> tuple[Array, Values]:
            equation, boundary, solved, success = given
            return ResidualMap.of(equation, boundary, method).replay(free, solved, success)

        success = succeeded(found.status)
        equation = equation_or_trivial(success, self.equation)
        given = equation, differentiable_if(success, self.boundary), found.trajectory, success
        values = with_derivative(replay, given, best.free, values)
        fields = solution_fields(self.problem, self.equation, values, found.status, error)
        return self.with_history(fields, found.record, best.residual)

    def _estimate_error(self, found: Found, values: Values) -> Array:
        """Solve again on a finer mesh, to a residual so much smaller that this one's shows."""
        equation, method = self.shooting_map.scheme.equation, self.problem.method
        shooting_map = ResidualMap.of(
            equation, self.shooting_map.boundary, method.refined(equation)
        )
        eps = epsilon(values.y)
        tolerance = Tolerance(abs(found.best.residual).min() / 16, 4 * eps, eps**0.5)
        start = self.start(found.best.free, succeeded(found.status))
        again = search(shooting_map, self.rule, start, tolerance, max_shots=64)
        finer = shooting_map.values(again.best.free, again.trajectory)
        return largest_difference(equation, method, values, finer, succeeded(again.status))


@compiled
def shoot(
    problem: Problem, conditions: BoundaryData, settings: Settings, valid: Array
) -> ShootingSolution:
    shooter = Shooter(problem, conditions, settings)
    start = shooter.start(shooter.guessed_free(), valid)
    if (stride := problem.stride) is not None:
        found = shooter.boundary.free_of(tuple(stride.initial[: shooter.equation.derivatives + 1]))
        start = select(stride.factor > 1, shooter.start(found, valid), start)
    return shooter.solution(shooter.search(start))
