"""The linear solvers of the whole span, behind `LinearSolver`: by iteration, and by LU factors."""

from .base import Accuracy, Aim, Conditioning, Linearisation, LinearSolver, Step
from .dense import Dense
from .krylov import Krylov
