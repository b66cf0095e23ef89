"""Closed forms: the Mittag-Leffler function, and the bounds that are built on it.

Nothing here solves an equation.
"""

from .mittag_leffler import mittag_leffler
from .uniqueness import separation_bounds, uniqueness_horizon
