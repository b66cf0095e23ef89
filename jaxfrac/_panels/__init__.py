"""Collocation on panels of any width, over a history of exponentials.

It marches an equation, solves its linearisation with conditions at any times, and measures each
panel's own error, all in time linear in the panels. It knows no tolerance for the whole solution,
no kinds of boundary condition and nothing of a user's call.
"""

from .cursor import Steering
from .curve import Curve, integral, quotients, time_rounding
from .damped_newton import damped_newton
from .delays import Delays, WithHistory, blur
from .derivative import Discretised
from .events import EventRules, Events, time_of_ending
from .exponentials import SLOWEST_RATE, Resolution, factorials, kernel_weights
from .history import History, Kernel, Width
from .indicator import (
    CHECK_GRADING,
    LocalError,
    edge_defects,
    local_error,
    response_time,
    stiff_damping,
)
from .interpolant import Interpolant, Probes, taylor_term
from .jumps import find_jump
from .linearised import Closure, System
from .loops import scan_panels
from .march import march
from .mesh import Panel, Panels
from .points import Family, Points
from .pulses import defects_at, sample_pulses, with_pulses
from .replay import replay
from .scheme import PanelScheme, Unknowns
