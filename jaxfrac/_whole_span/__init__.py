"""`Spectral`'s solver of the whole span: Newton's method on all nodes at once.

Read `residual` for the equations, `newton` for the iteration, `estimate` for what success means and
`derivative` for gradients. Each is written once, against three interfaces: a `Term` for each
argument of f, which `_terms` holds, a `Mesh` and a `LinearSolver`. `on_shared_mesh` and
`on_moving_mesh` put them together.

Its meshes have a fixed number of panels. `GlobalNewton`, whose mesh can have any number, iterates
in `_linearised/damped_newton.py` and `_adaptive/global_newton.py`.
"""

from . import passes
from .derivative_check import AtSolution, derivative_error
from .estimate import estimate
from .first_mesh import USUAL_MOVING_PANELS, USUAL_TWO_ENDED_PANELS, OnMesh, OwnMesh, first_start
from .functional import Functional, Node, for_each_panel
from .homotopy import Strides
from .indicator import errors_of_y, tails
from .linear import (
    Aim,
    Condensed,
    Dense,
    InOneTurn,
    Krylov,
    Linearisation,
    Step,
    change_of_conditions,
    condensed_matrix,
)
from .meshes import (
    NO_BREAK,
    Lags,
    Mesh,
    MovingWeights,
    SharedMesh,
    TwoEndedMesh,
    Weights,
    degrees,
    most_nodes,
    panels_with_breaks,
    reversed_nodes,
    usual_panels,
)
from .misfit import LocalErrors, Misfit, defects_in_panel
from .newton import Limits, Outcome, newton
from .on_moving_mesh import nothing_found, on_moving_mesh
from .on_shared_mesh import on_shared_mesh
from .problem import SpanProblem
from .residual import MeshEquations
from .result import on_panels
from .stiffness import Stiffness, slopes_of_rates
from .task import Found, Task
from .term import Iterate, Reach, Term
