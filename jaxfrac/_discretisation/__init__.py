"""The Volterra equation that every engine solves, and a block of its coupled steps.

It is given weights, and knows neither the method behind them nor any boundary condition.
"""

from . import blocks
from .blocks import STEP_ITERATIONS, Block, integrate, nan_if_failed, on_another_branch
from .coupling import Coupling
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
from .legendre import Recurrence, gauss_rule, lag_weights, panel_weights, to_legendre
from .mesh import FixedMesh, PanelMesh, UniformMesh, growth_reach, is_resolved, radau_points
