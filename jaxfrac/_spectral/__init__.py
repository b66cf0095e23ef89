"""`Spectral`: the solver of the whole span, on a shared mesh and then on a moving one."""

from .budget import PanelBudget, first_that_suffices
from .method import Spectral, goal_of
from .mildness import coupling_on_line
from .programs import SAMPLES, Meshes, boundary_task, on_whole_span
