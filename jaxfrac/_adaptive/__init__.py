"""`Adaptive`: solve to a tolerance on the global error, by marching, shooting or Newton's method.

It chooses meshes and routes, and judges the result. How a panel is solved is left to `_panels`.
"""

from .global_newton import ByGlobalNewton
from .method import Adaptive
from .output import on_panels
from .solver import MeshRequest, MeshSolution, unsolved
