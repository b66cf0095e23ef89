"""The linearised equations of a whole mesh, solved by marching, in time linear in the panels.

`system` solves them with conditions at any times, and `adjoint` their transpose. Newton's method
over the whole span, in `damped_newton`, and the `derivative` of a solution both rest on those two.
"""

from .damped_newton import Limits, damped_newton
from .derivative import Discretised
from .replay import replay
from .system import Closure, PanelSystem
