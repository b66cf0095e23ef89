"""Batched, differentiable solvers for Caputo fractional differential equations."""

from ._bvp import solve_bvp
from ._conditions import Dirichlet, Neumann, Robin
from ._ivp import solve_ivp
from ._methods import ABM, BDF2, Collocation, Trapezoid
from ._shooting import Newton, Secant
from ._solution import ShootingSolution, Solution
from ._status import ConvergenceError, ConvergenceWarning, Status
from ._tvp import solve_tvp
