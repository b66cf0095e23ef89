"""The Volterra equation, solved in blocks of steps with the history carried between them.

It is given weights, and knows neither the method behind them nor any boundary condition.
"""

from . import blocks, lean_march, march_derivative, marching
from .blocks import Block, integrate, on_another_branch
from .equation import (
    Equation,
    Field,
    Initial,
    Trajectory,
    Values,
    evaluate,
    jacobians,
    monomial_derivative,
)
from .failed_members import data_or_zero, equation_or_trivial, with_finite_weights, zero_unless
from .history import Kernel, prepare
from .legendre import panel_weights, to_legendre
from .marching import STEP_ITERATIONS, nan_if_failed
from .mesh import Mesh, PanelMesh, UniformMesh, growth_reach, is_resolved, radau_points

__all__ = [
    "STEP_ITERATIONS",
    "Block",
    "Equation",
    "Field",
    "Initial",
    "Kernel",
    "Mesh",
    "PanelMesh",
    "Trajectory",
    "UniformMesh",
    "Values",
    "blocks",
    "data_or_zero",
    "equation_or_trivial",
    "evaluate",
    "growth_reach",
    "integrate",
    "is_resolved",
    "jacobians",
    "lean_march",
    "march_derivative",
    "marching",
    "monomial_derivative",
    "nan_if_failed",
    "on_another_branch",
    "panel_weights",
    "prepare",
    "radau_points",
    "to_legendre",
    "with_finite_weights",
    "zero_unless",
]
