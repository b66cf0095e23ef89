"""`Spectral`: the solver of the whole span, on a shared mesh and then on a moving one."""

from .method import Spectral
from .mildness import coupling_on_line
from .programs import Meshes, on_whole_span
