"""Turn a call into an equation and its conditions, or refuse it by name.

The user's functions are traced here. Nothing is solved.
"""

from .boundary_data import BoundaryData, Settings, read_bc, read_settings, read_terminal
from .captured import fingerprint
from .numbers import Inputs, common_shape, length_of
from .problem import Problem, read_orders, read_problem

__all__ = [
    "BoundaryData",
    "Inputs",
    "Problem",
    "Settings",
    "common_shape",
    "fingerprint",
    "length_of",
    "read_bc",
    "read_orders",
    "read_problem",
    "read_settings",
    "read_terminal",
]
