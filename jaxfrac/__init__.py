"""Batched, differentiable solvers for Caputo fractional differential equations."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from ._bvp import solve_bvp
from ._conditions import Dirichlet, Neumann, Robin
from ._find import find_solutions
from ._ivp import solve_ivp
from ._methods import ABM, BDF2, Collocation, Trapezoid
from ._mittag_leffler import mittag_leffler
from ._shooting import Newton, Secant
from ._solution import ShootingSolution, Solution
from ._status import ConvergenceError, ConvergenceWarning, Status
from ._sweep import sweep
from ._tvp import solve_tvp
from ._uniqueness import separation_bounds, uniqueness_horizon

__all__ = [
    "ABM",
    "BDF2",
    "Collocation",
    "ConvergenceError",
    "ConvergenceWarning",
    "Dirichlet",
    "Neumann",
    "Newton",
    "Robin",
    "Secant",
    "ShootingSolution",
    "Solution",
    "Status",
    "Trapezoid",
    "find_solutions",
    "mittag_leffler",
    "separation_bounds",
    "solve_bvp",
    "solve_ivp",
    "solve_tvp",
    "sweep",
    "uniqueness_horizon",
]


def __getattr__(name: str) -> _ModuleType:
    # `plot` loads on first use, because matplotlib is optional.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
