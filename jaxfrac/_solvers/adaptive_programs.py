"""The programs that solve to a tolerance on a given number of panels."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._adaptive import (
    Answer,
    BoundaryProblem,
    Bounded,
    Given,
    on_panels,
    solve_initial,
    tabulate,
)
from .._arguments import BoundaryData, Problem, Settings
from .._panels import Closure
from .._results import PanelValues, ShootingSolution, Solution
from .._shooting import Found, GlobalNewton, Shot, Start
from .._support.derivatives import constant, differentiable_if
from .._support.loops import in_chunks
from .._support.programs import compiled
from .._support.status import succeeded
from .._volterra import Equation, Initial
from .searching import Searcher
from .solution_fields import state_fields

# A member needs up to two megabytes of scratch memory, so a larger batch goes in parts.
_MEMBERS_AT_ONCE = 384


@compiled
def march_to_tolerance(problem: Problem, initial: Initial, valid: Array) -> Solution:
    equation, initial = problem.equation(False, len(initial)), problem.flat_initial(initial)

    def solve(equation: Equation, initial: Initial, goal: Any, valid: Array) -> Answer:
        return solve_initial(equation, initial, goal, problem.method.max_panels, valid)

    answer = in_chunks(solve, _MEMBERS_AT_ONCE)(*constant((equation, initial, problem.goal)), valid)
    return Solution(**_fields(problem, equation, Given(initial), answer))


@compiled
def search_to_tolerance(
    problem: Problem, conditions: BoundaryData, settings: Settings, valid: Array, shots: Any
) -> ShootingSolution:
    """By the rule in `settings`, in at most `shots` shots for each mesh, or else by any route."""

    def solve(task: BoundaryProblem, valid: Array, shots: Array) -> Answer:
        if settings.rule is None:
            return task.by_any_route(valid)
        if isinstance(settings.rule, GlobalNewton):
            return task.by_global_newton(valid)
        return task.by_shooting(settings.rule, valid, shots)

    shooter = AdaptiveShooter(problem, conditions, settings)
    return shooter.wrap(in_chunks(solve, _MEMBERS_AT_ONCE)(shooter.task, valid, shots))


@compiled
def suits_shooting(problem: Problem, conditions: BoundaryData, settings: Settings) -> Array:
    return AdaptiveShooter(problem, conditions, settings).task.suits_shooting()


@dataclasses.dataclass
class AdaptiveShooter(Searcher):
    """Its `task` is cut off from all derivatives."""

    def __post_init__(self) -> None:
        super().__post_init__()
        goal = constant(self.problem.goal)
        assert goal is not None
        if self.problem.unknowns is not None:
            # An unknown that turns out to be 0 has no size of its own to be measured against.
            sizes = abs(constant(self.conditions).flat_unknowns(goal.rtol.dtype))
            goal = goal._replace(
                atol=goal.atol + 1e-3 * goal.rtol * jnp.pad(sizes, (self.problem.layout.size, 0))
            )
        self.task = BoundaryProblem(
            *constant((self.equation, self.boundary)),
            goal,
            self.start(self.guessed_free(), True),
            self.whole_guess(),
            self.residual_limit(),
            self.problem.method.max_panels,
            self.settings.max_shots,
        )

    def sample(self, free: Array) -> Shot:
        return jax.vmap(in_chunks(BoundaryProblem.one_shot, 32), (None, 0))(self.task, free)

    def search(self, start: Start) -> Found:
        task, wanted = dataclasses.replace(self.task, start=start), jnp.isfinite(start.first).all()
        answer = task.by_shooting(self.rule, wanted, self.settings.max_shots)
        _, solved, status, notes = answer.outcome.attempt
        best = Shot(solved.free, notes.residual, status, notes.residual, solved.free)
        return Found(best, answer, status, notes.record)

    def solution(self, found: Found) -> ShootingSolution:
        outcome, points = found.trajectory
        attempt = outcome.attempt._replace(status=found.status)
        return self.wrap(Answer(outcome._replace(attempt=attempt), points))

    def wrap(self, answer: Answer) -> ShootingSolution:
        notes = answer.outcome.attempt.notes
        fields = _fields(self.problem, self.equation, Bounded(self.boundary), answer)
        return self.with_history(fields, notes.record, notes.residual)


def _fields(
    problem: Problem, equation: Equation, closure: Closure, answer: Answer
) -> dict[str, Any]:
    (attempt, error, panels), goal = answer.outcome, problem.goal
    assert goal is not None
    found = on_panels(equation, closure, answer.points, goal.breaks, attempt)
    count, t0, t1 = attempt.mesh.count, equation.t0, equation.t1
    table = tabulate(equation, found, count, constant(goal))
    fields = state_fields(problem, table.t, table.y, found.initial)
    values, rates = (x[:, : problem.layout.size] for x in (found.values, found.rates))
    fields["_on_panels"] = PanelValues(*found.panels, count, values, rates, t0, t1, table.reached)
    fields = differentiable_if(succeeded(attempt.status), fields)
    return {**fields, "status": attempt.status, "error": error, "panels": panels, "_mesh": None}
