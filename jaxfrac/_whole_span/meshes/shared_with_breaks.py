"""The shared mesh of a problem with breaks.

Its edges are traced, so it has no tables from before the solve, and forms its weights as a moving
mesh does. Members that share their span, breaks and orders share those weights too.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._discretisation import Equation
from ..._panels import Points
from ..._support.arrays import Tree
from ..._support.parts import in_parts_unless_shared
from .breaks import with_breaks
from .levels import cuts_after_breaks, levels
from .moving import MovingMesh, degrees, most_nodes

# While it forms the weights of one order, a member holds about so many matrices.
_MATRICES_HELD = 6


class SharedWithBreaks(MovingMesh):
    """`orders` are all that the weights depend on, besides the edges."""

    orders: Array = eqx.field(kw_only=True)
    equal_panels: int = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, panels: int, equation: Equation, breaks: Array) -> "SharedWithBreaks":
        """`breaks` are fractions of the span."""
        dtype = breaks.dtype
        plain = np.array(levels(panels, equation.smooth, dtype)[0].edges, dtype)
        cuts = cuts_after_breaks(len(breaks), panels, equation.smooth, dtype)
        edges, numbers = with_breaks(jnp.asarray(plain), breaks, cuts, 1 / panels)
        points = Points(degrees(dtype)[0], gauss=False)
        orders = jnp.append(equation.alpha, equation.lower_orders)
        return cls(edges, points, equation.smooth, numbers, orders=orders, equal_panels=panels)

    @property
    def widest(self) -> float:
        return 1 / self.equal_panels

    def in_parts(
        self, needed: Array, compute: Callable[..., Tree], given: tuple, otherwise: Tree, size: int
    ) -> Tree:
        nodes = most_nodes(self.count, self.edges.dtype)
        member_bytes = _MATRICES_HELD * len(self.orders) * nodes**2 * self.edges.dtype.itemsize
        source = self.edges, self.orders
        return in_parts_unless_shared(source, compute, (needed, *given), member_bytes)


def panels_with_breaks(panels: int, breaks: int, smooth: bool, dtype: np.dtype) -> int:
    """How many such a mesh has, if it has so many equal `panels` and so many `breaks`."""
    cuts = cuts_after_breaks(breaks, panels, smooth, dtype)
    return levels(panels, smooth, dtype)[0].count + breaks * (1 + len(cuts))
