"""Solve by shooting on a fixed grid: the part that boundary and terminal value problems share."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Trajectory, Values
from .._problem import Problem, Scan, Search, Searcher, scan_for_roots
from .._results import ShootingSolution
from .._shooting import BestShot, Shot, Start, Tolerance, find_root, with_derivative
from .._support.arrays import epsilon
from .._support.derivatives import constant
from .._support.programs import compiled
from .._support.status import succeeded
from .fields import largest_difference, solution_fields
from .grid import Grid
from .residual_map import ResidualMap


@dataclasses.dataclass
class Shooter(Searcher):
    """Its `shooting_map` is cut off from all derivatives, and its `differentiable_map` is not."""

    grid: Grid

    def __post_init__(self) -> None:
        super().__post_init__()
        equation, self.sound = self.grid.with_finite_weights(
            self.equation, self.conditions.above_one
        )
        self.differentiable_map = ResidualMap.of(equation, self.boundary, self.grid)
        self.shooting_map = constant(self.differentiable_map)

    def start(self, first: Array | None, wanted: Array | bool) -> Start:
        return super().start(first, wanted & self.sound)

    def sample(self, free: Array) -> Shot:
        return jax.vmap(self.shooting_map.shoot)(jnp.where(self.sound, free, jnp.nan))[0]

    def find_root(self, start: Start) -> BestShot:
        def run(shooting_map: ResidualMap, start: Start, tol: Array | None) -> BestShot:
            tolerance = Tolerance.automatic(epsilon(start.first)) if tol is None else Tolerance(tol)
            return find_root(shooting_map, self.rule, start, tolerance, self.max_shots)

        bounded = self.shooting_map.scheme.in_bounded_memory(run, len(start.first))
        return bounded(self.shooting_map, start, constant(self.search.tol))

    def solution(self, found: BestShot) -> ShootingSolution:
        best = found.best
        success = succeeded(found.status)
        values = self.shooting_map.values(best.free, found.trajectory)
        error = self._estimate_error(found, values) if self.problem.estimate_error else None

        def replay(
            given: tuple[ResidualMap, Trajectory, Array], free: Array
        ) -> tuple[Array, Values]:
            return given[0].replay(free, *given[1:])

        if self.grid.differentiable:
            given = self.differentiable_map.trivial_unless(success), found.trajectory, success
            values = with_derivative(replay, given, best.free, values)
        fields = solution_fields(
            self.grid, self.problem, self.equation, values, found.status, error
        )
        fields |= self.shooting_map.scheme.diagnosis(self.equation, values)
        return self.with_history(fields, found.record, best.residual)

    def _estimate_error(self, found: BestShot, values: Values) -> Array:
        """Solve again on a finer mesh, to a residual so much smaller that this one's shows."""
        equation = self.shooting_map.scheme.equation
        grid = self.grid
        shooting_map = ResidualMap.of(equation, self.shooting_map.boundary, grid.refined(equation))
        eps = epsilon(values.y)
        tolerance = Tolerance(abs(found.best.residual).min() / 16, 4 * eps, eps**0.5)
        start = self.start(found.best.free, succeeded(found.status))
        again = find_root(shooting_map, self.rule, start, tolerance, max_shots=64)
        finer = shooting_map.values(again.best.free, again.trajectory)
        return largest_difference(equation, grid, values, finer, succeeded(again.status))


@compiled
def shoot(grid: Grid, problem: Problem, search: Search, valid: Array) -> ShootingSolution:
    shooter = Shooter(problem, search, grid)
    return shooter.solution(shooter.find_root(grid.start(shooter, valid)))


@compiled
def scan_on_grid(
    grid: Grid, problem: Problem, search: Search, scan: Scan, valid: Array
) -> ShootingSolution:
    return scan_for_roots(Shooter(problem, search, grid), scan, valid)
