"""The linearised equations of a whole mesh, solved by marching, in time linear in the panels.

`system` solves them with conditions at any times, and `adjoint` their transpose. The marching
solver of `_whole_span`, and the derivative of a solution on panels, both rest on those two.
"""

from .adjoint import adjoint
from .forcing import Discretised, change_of_defects
from .replay import replay
from .system import Closure, Correction, PanelSystem
