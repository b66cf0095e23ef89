"""The discretisations, one to a file, behind the interface in `base`.

Each solves an initial value problem. None knows boundary conditions or the user's call.
"""

from .abm import ABM
from .adaptive import Adaptive
from .base import Method, Scheme
from .bdf2 import BDF2
from .collocation import Collocation
from .trapezoid import Trapezoid

__all__ = ["ABM", "BDF2", "Adaptive", "Collocation", "Method", "Scheme", "Trapezoid"]
