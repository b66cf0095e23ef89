"""Boundary conditions as a root problem: the free initial values, and their residual.

It knows neither how the user wrote the call nor how the root is found.
"""

from .base import Boundary, Readings
from .conditions import Condition, Conditions, Dirichlet, Neumann, Robin
from .coupled import Coupled
from .separated import Separated, Terminal, fixes_a_line
