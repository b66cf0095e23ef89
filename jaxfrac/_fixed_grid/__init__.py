"""The engine for points that are known in advance: march or shoot, and attach the derivative.

A `Grid` gives it a `Scheme`, and it knows nothing of the weights behind that.
"""

from .fields import largest_difference, solution_fields
from .grid import Grid, Scheme
from .method import GridMethod
from .shooting import scan_on_grid
