"""The meshes of the whole span, behind `Mesh`: one that a batch shares, and one that moves."""

from .base import Mesh, Weights
from .edges import first_edges, moved_edges
from .levels import usual_panels
from .moving import MovingMesh, degrees, most_nodes
from .shared import SharedMesh
