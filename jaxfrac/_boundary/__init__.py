"""Boundary conditions as a root problem: the free initial values, and their residual.

It knows neither how the user wrote the call nor how the root is found.
"""

from .conditions import Condition, Dirichlet, Neumann, Robin
from .free_values import Boundary, Coupled, Separated, Terminal
from .residual_map import ResidualMap

__all__ = [
    "Boundary",
    "Condition",
    "Coupled",
    "Dirichlet",
    "Neumann",
    "ResidualMap",
    "Robin",
    "Separated",
    "Terminal",
]
