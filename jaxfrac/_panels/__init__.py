"""Collocation on panels of any width, over a history of exponentials.

A `Panel` holds y and F as polynomials through its `Points`. A `PanelScheme` gives its equations,
with all the past in a `History` of fixed size, and `solve_panel` solves them. A `Curve` reads the
result at any time. Nothing here chooses a mesh, or knows a tolerance for the whole solution.
"""

from .curve import Curve, integral, quotients, time_rounding
from .end_curve import EndCurve, Ends, end_factor
from .exponentials import SLOWEST_RATE, Resolution, factorials, kernel_weights
from .history import History, HistoryToTranspose, Kernel, Width
from .interpolant import Interpolant, Probes, taylor_term
from .loops import fold_panels, scan_panels
from .mesh import Panel, Panels, blur
from .panel_solve import solve_linearised, solve_panel
from .points import Family, Points, SharedPoints
from .scheme import PanelScheme, Unknowns
