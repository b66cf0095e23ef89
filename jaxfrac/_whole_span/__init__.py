"""The solver of the whole span: Newton's method on all nodes at once.

Read `residual` for the equations, `newton` for the iteration, `verdict` for what success means and
`derivative` for gradients. Three files put the pieces together, each with a mesh and a linear
solver:

    on_shared_mesh      Krylov      `Spectral`, on mild problems
    on_moving_mesh      Dense       `Spectral`, on the others
    on_cutting_mesh     Marching    `GlobalNewton`

The first two have a fixed number of panels, and a `Term` from `_terms` for each argument of f. The
third has any number, and visits only those, so its residual is a scan: `_linearised/system.py`.
`Adaptive` tries the first as a shortcut, and the third where shooting will not do. Under
`Collocation` the third keeps its mesh, and no estimate follows.

A member of a batch that fails stops `going`, while the others go on: see `repeat_while`, in
`_support/loops.py`. `_discretisation/failed_members.py` keeps its NaN out of their derivatives.
"""

from . import passes
from .derivative import with_derivative_on_panels
from .derivative_check import AtSolution, derivative_error
from .estimate import estimate
from .first_mesh import USUAL_MOVING_PANELS, USUAL_TWO_ENDED_PANELS, OnMesh, OwnMesh, first_start
from .functional import Functional, Node, for_each_panel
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
    Cutting,
    Lags,
    Mesh,
    MovingWeights,
    OnPanels,
    SharedMesh,
    TwoEndedMesh,
    Weights,
    cut_worst,
    degrees,
    even_panels,
    most_nodes,
    panels_with_breaks,
    reversed_nodes,
    transferred,
    usual_panels,
)
from .misfit import LocalErrors, Misfit, defects_in_panel
from .newton import Limits, Outcome, newton
from .on_cutting_mesh import CuttingTask, Ending, on_cutting_mesh
from .on_moving_mesh import nothing_found, on_moving_mesh
from .on_shared_mesh import on_shared_mesh
from .problem import SpanProblem
from .residual import MeshEquations
from .result import on_panels
from .stiffness import Stiffness, slopes_of_rates
from .task import Found, Task
from .term import Iterate, Reach, Term
from .verdict import Verdict, meets_tol, with_initial_values
