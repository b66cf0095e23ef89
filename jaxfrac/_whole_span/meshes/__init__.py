"""The meshes of the whole span.

One that a batch shares and two that move have a fixed number of panels, and stand behind `Mesh`.
The one in `cutting` has any number, and only the marching solver can use it.
"""

from .base import Lags, Mesh, Weights
from .breaks import LEAST_GAP, NO_BREAK, Edges, breaks_around, with_breaks
from .cutting import Cutting, OnPanels, cut_worst, even_panels, transferred
from .edges import first_edges, moved_edges
from .levels import graded_cuts, usual_panels
from .moving import MovingMesh, degrees, most_nodes
from .moving_weights import MovingWeights
from .shared import SharedMesh
from .shared_with_breaks import SharedWithBreaks, panels_with_breaks
from .two_ended import TwoEndedMesh, junction_for, reversed_nodes
