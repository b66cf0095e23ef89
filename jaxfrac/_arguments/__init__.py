"""Turn a call into an equation and its conditions, or refuse it by name.

The user's functions are traced here. Nothing is solved.
"""

from .boundary_data import BoundaryData, Settings, read_bc, read_settings, read_terminal
from .functions import trace_function
from .numbers import Inputs, common_shape, length_of
from .problem import Problem, Stride, read_orders, read_problem

__all__ = [
    "BoundaryData",
    "Inputs",
    "Problem",
    "Settings",
    "Stride",
    "common_shape",
    "length_of",
    "read_bc",
    "read_orders",
    "read_problem",
    "read_settings",
    "read_terminal",
    "trace_function",
]
