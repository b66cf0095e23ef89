"""What every engine is given, and `Method`, the interface that it implements."""

from .boundary_data import BoundaryData, GuessedCurve
from .closures import Bounded, Given
from .goal import Goal, check_breaks, check_resolution, check_tolerances, read_goal
from .guess import Guess
from .method import Method
from .panel_solution import PanelSolution, trimmed
from .problem import Problem
from .scanning import Scan, scan_for_roots
from .searching import Search, Searcher
from .weighing import Samples, balanced_direction
