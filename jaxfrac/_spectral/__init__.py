"""`Spectral`: Newton's method on all nodes at once, on meshes that a batch shares.

`equations` has the mathematics, `solve` the two meshes and the verdict, and `derivative` the rest.
"""

from .mesh import levels, usual_panels
from .method import Spectral
from .programs import on_whole_span
