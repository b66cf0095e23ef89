"""What every engine is given, and `Method`, the interface that it implements."""

from .boundary_data import BoundaryData, GuessedCurve
from .goal import Goal, check_tolerances, read_goal
from .method import Method
from .problem import Problem
from .scanning import Scan, scan_for_roots
from .searching import Search, Searcher
