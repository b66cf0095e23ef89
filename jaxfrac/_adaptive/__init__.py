"""Solve to a tolerance on the global error, by marching, by shooting or by Newton's method.

It chooses meshes and routes, and judges the result. How a panel is solved is left to `_panels`, and
it knows nothing of a user's call.
"""

from .attempt import Attempt, Goal
from .closures import Bounded, Given
from .fixed_panels import solve_on_fixed_panels
from .guess import Guess
from .output import on_panels, tabulate
from .routes import FIRST_SHOTS, Answer, BoundaryProblem, is_better, solve_initial

__all__ = [
    "FIRST_SHOTS",
    "Answer",
    "Attempt",
    "BoundaryProblem",
    "Bounded",
    "Given",
    "Goal",
    "Guess",
    "is_better",
    "on_panels",
    "solve_initial",
    "solve_on_fixed_panels",
    "tabulate",
]
