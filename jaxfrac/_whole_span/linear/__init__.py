"""The linear solvers of the whole span, behind `LinearSolver`: by iteration, and by LU factors."""

from .base import Accuracy, Conditioning, LinearSolver
from .condensed import Condensed, change_of_conditions
from .dense import Dense, condensed_matrix
from .krylov import Krylov
from .one_turn import InOneTurn
from .stepper import Aim, Linearisation, Step
