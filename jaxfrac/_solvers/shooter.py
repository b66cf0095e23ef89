"""Solve by shooting on a fixed grid: the part that boundary and terminal value problems share."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import BoundaryData, Problem, Settings
from .._boundary import ResidualMap
from .._results import ShootingSolution
from .._shooting import Found, Shot, Start, Tolerance, search, with_derivative
from .._support.arrays import epsilon, select
from .._support.derivatives import constant
from .._support.programs import compiled
from .._support.status import succeeded
from .._volterra import Trajectory, Values
from .searching import Searcher
from .solution_fields import largest_difference, solution_fields


@dataclasses.dataclass
class Shooter(Searcher):
    """Its `shooting_map` is cut off from all derivatives, and its `differentiable_map` is not."""

    def __post_init__(self) -> None:
        super().__post_init__()
        equation, self.sound = self.problem.with_finite_weights(
            self.equation, self.conditions.above_one
        )
        stride = None if self.problem.stride is None else self.problem.stride.factor
        self.differentiable_map = ResidualMap.of(
            equation, self.boundary, self.problem.method, stride
        )
        self.shooting_map = constant(self.differentiable_map)

    def start(self, first: Array | None, wanted: Array | bool) -> Start:
        return super().start(first, wanted & self.sound)

    def sample(self, free: Array) -> Shot:
        return jax.vmap(self.shooting_map.shoot)(jnp.where(self.sound, free, jnp.nan))[0]

    def search(self, start: Start) -> Found:
        def run(shooting_map: ResidualMap, start: Start, tol: Array | None) -> Found:
            tolerance = Tolerance.automatic(epsilon(start.first)) if tol is None else Tolerance(tol)
            return search(shooting_map, self.rule, start, tolerance, self.settings.max_shots)

        bounded = self.shooting_map.scheme.in_bounded_memory(run, len(start.first))
        return bounded(self.shooting_map, start, self.settings.tol)

    def solution(self, found: Found) -> ShootingSolution:
        best, success = found.best, succeeded(found.status)
        values = self.shooting_map.values(best.free, found.trajectory)
        error = self._estimate_error(found, values) if self.settings.estimate_error else None

        def replay(
            given: tuple[ResidualMap, Trajectory, Array], free: Array
        ) -> tuple[Array, Values]:
            return given[0].replay(free, *given[1:])

        if not self.problem.is_plain_call:
            given = self.differentiable_map.trivial_unless(success), found.trajectory, success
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
