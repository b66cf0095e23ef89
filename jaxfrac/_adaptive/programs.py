"""The programs that solve to a tolerance on at most a given number of panels."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Equation, Initial
from .._panels import PanelScheme
from .._problem import (
    Bounded,
    Given,
    Goal,
    Guess,
    PanelSolution,
    Problem,
    Scan,
    Search,
    Searcher,
    scan_for_roots,
)
from .._results import ShootingSolution, Solution
from .._shooting import BestShot, Shot, Start
from .._support.derivatives import constant
from .._support.loops import in_chunks
from .._support.programs import compiled
from .control import CheckedSolution, control, points_for
from .estimate import capacity_for
from .output import on_panels
from .parts import in_parts
from .routes import Routes
from .sensitivity import resolving_derivative
from .shortcut import by_shortcut_alone, by_shortcut_or, has_shortcut
from .solver import ByMarching, unsolved


@compiled
def march_to_tolerance(
    panels: int, problem: Problem, initial: Initial, goal: Goal, valid: Array
) -> Solution:
    equation = problem.equation(False, len(initial))
    initial = problem.flat_initial(initial)

    def solve(equation: Equation, initial: Initial, goal: Goal, valid: Array) -> CheckedSolution:
        scheme = PanelScheme.of(equation, points_for(equation, False))
        blank = unsolved(scheme, jnp.zeros(0, scheme.dtype), capacity_for(panels), 1)
        return control(ByMarching(Given(initial)), scheme, goal, panels, blank, valid)

    solve = in_parts(solve, capacity_for(panels), equation)
    outcome = solve(*constant((equation, initial, goal)), valid)
    return Solution(
        **_with_derivative(equation, Given(initial), goal, outcome).fields(problem, goal)
    )


@compiled
def search_to_tolerance(
    panels: int,
    problem: Problem,
    search: Search,
    goal: Goal,
    valid: Array,
    shots: Array | np.integer,
) -> ShootingSolution:
    """By the rule of the `search`, in at most `shots` shots for each mesh, or else by any route."""
    rule = search.rule  # `solve` outlives the trace, so it must not close over `search`
    shooter = _Shooter(problem, search, goal, panels)

    def solve(task: Routes, valid: Array, shots: Array) -> CheckedSolution:
        return task.by_any_route(valid) if rule is None else task.by_rule(rule, valid, shots)

    def routes(wanted: Array) -> PanelSolution:
        return shooter.wrap(
            in_parts(solve, capacity_for(panels), shooter.equation)(shooter.task, wanted, shots)
        )

    if has_shortcut(panels, problem, search, goal):
        return by_shortcut_or(routes, capacity_for(panels), shooter, goal, valid).of_search(
            shooter, goal
        )
    return routes(valid).of_search(shooter, goal)


@compiled
def scan_to_tolerance(
    panels: int, problem: Problem, search: Search, goal: Goal, scan: Scan, valid: Array
) -> ShootingSolution:
    # With a mesh for each shot, a root at a sample can come out just beside it.
    return scan_for_roots(_Shooter(problem, search, goal, panels), scan, valid, blur=1e-3)


@compiled
def by_shortcut(
    panels: int, problem: Problem, search: Search, goal: Goal, valid: Array
) -> tuple[ShootingSolution | None, Array]:
    """The shortcut's solution if there is one to try, and whether the problem suits shooting."""
    shooter = _Shooter(problem, search, goal, 1)
    applies = has_shortcut(panels, problem, search, goal)
    solution = by_shortcut_alone(shooter, goal, valid) if applies else None
    return solution, shooter.task.suits_shooting()


@dataclasses.dataclass
class _Shooter(Searcher):
    """Its `task` is cut off from all derivatives."""

    goal: Goal
    panels: int

    def __post_init__(self) -> None:
        super().__post_init__()
        goal = self.with_room_for_unknowns(constant(self.goal))
        self.task = Routes(
            equation=constant(self.equation),
            boundary=constant(self.boundary),
            goal=goal,
            start=self.start(self.guessed_free(), True),
            guess=Guess.of(self),
            tol=constant(self.search.tol),
            panels=self.panels,
            max_shots=self.max_shots,
        )

    def sample(self, free: Array) -> Shot:
        return jax.vmap(in_chunks(Routes.one_shot, 32), (None, 0))(self.task, free)

    def find_root(self, start: Start) -> BestShot:
        task = dataclasses.replace(self.task, start=start)
        wanted = jnp.isfinite(start.first).all()
        outcome = task.by_rule(self.rule, wanted, self.max_shots)
        _, solved, status, state, _ = outcome.solution
        best = Shot(solved.free, state.residual, status, state.residual, solved.free)
        return BestShot(best, outcome, status, state.record)

    def solution(self, found: BestShot) -> ShootingSolution:
        attempt = found.trajectory.solution._replace(status=found.status)
        return self.wrap(found.trajectory._replace(solution=attempt)).of_search(self, self.goal)

    def wrap(self, outcome: CheckedSolution) -> PanelSolution:
        return _with_derivative(self.equation, Bounded(self.boundary), self.goal, outcome)


def _with_derivative(
    equation: Equation, closure: Given | Bounded, goal: Goal, outcome: CheckedSolution
) -> PanelSolution:
    solution, points, error, panels = outcome
    solution = resolving_derivative(equation, closure, goal, points, solution)
    initial, values = on_panels(equation, closure, points, goal.breaks, solution)
    return PanelSolution(initial, values, solution.status, error, panels, *solution.search[:2])
