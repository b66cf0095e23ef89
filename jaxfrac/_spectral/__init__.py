"""`Spectral`: Newton's method on all nodes at once, on meshes that a batch shares.

Begin at `equations` for the mathematics, and at `solve` for the two meshes and the verdict.
"""

from .mesh import levels, usual_panels
from .method import Spectral
from .mildness import coupling_on_line
from .programs import on_whole_span
