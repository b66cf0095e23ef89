"""The linear solvers of the whole span: by iteration, by LU factors and by marching."""

from .base import Accuracy, Conditioning, LinearSolver
from .condensed import Condensed, change_of_conditions
from .dense import Dense, condensed_matrix
from .krylov import Krylov
from .marching import Marching
from .one_turn import InOneTurn
from .stepper import Aim, Linearisation, Step
