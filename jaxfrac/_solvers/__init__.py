"""The entry points: each checks its call, solves, and wraps the result.

They know which parts to join, and nothing of how a step is taken or a root is found.
"""

from .all_solutions import find_solutions
from .boundary_value import solve_bvp
from .initial_value import solve_ivp
from .terminal_value import solve_tvp

__all__ = ["find_solutions", "solve_bvp", "solve_ivp", "solve_tvp"]
