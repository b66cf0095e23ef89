"""Turn a call into an equation and its conditions, or refuse it by name.

The user's functions are traced here. Nothing is solved.
"""

from .boundary_data import BoundaryData, read_bc, read_terminal
from .habits import meeting_habits
from .initial_data import read_initial
from .numbers import Inputs, length_of
from .problem import Problem, Stride, read_orders, read_problem
from .settings import Settings, read_settings

__all__ = [
    "BoundaryData",
    "Inputs",
    "Problem",
    "Settings",
    "Stride",
    "length_of",
    "meeting_habits",
    "read_bc",
    "read_initial",
    "read_orders",
    "read_problem",
    "read_settings",
    "read_terminal",
]
