"""Check the orders, and find those that are 0."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.arrays import is_traced
from .._support.inputs import Inputs
from .._support.layout import Layout, is_array_like


class Orders(NamedTuple):
    """Both have the structure of the user's alpha.

    Attributes:
        zeros: where an order is known to be 0. That changes the number of conditions, so a traced
            zero does not count, and is invalid.
    """

    values: Any
    zeros: Any

    @classmethod
    def read(cls, inputs: Inputs, alpha: Any, allows_zero: bool = True) -> "Orders":
        values = inputs.state("alpha", alpha, or_complex=False)
        zeros = jax.tree.map(lambda x: _zeros(x) & allows_zero, alpha, is_leaf=is_array_like)
        return cls(values, zeros)

    @property
    def has_zero(self) -> bool:
        return any(map(np.any, jax.tree.leaves(self.zeros)))

    @property
    def feature(self) -> str:
        return "an order of 0" * self.has_zero

    def flat(self, layout: Layout) -> "Orders":
        """As `Layout.as_real` makes them."""
        return Orders(*(layout.as_real(x, for_both_parts=True) for x in self))

    def algebraic(self, layout: Layout) -> tuple[int, ...]:
        """The numbers of the real components whose order is 0."""
        zeros = np.broadcast_to(self.flat(layout).zeros, layout.shape)
        return tuple(np.flatnonzero(zeros).tolist())

    def check(self, inputs: Inputs, above: int, up_to: int, advice: str = "") -> None:
        if getattr(self.values, "shape", None) == (2,):
            advice += " If that is the span: alpha comes second, and t_span third."
        for values, zeros in zip(*map(jax.tree.leaves, self), strict=True):
            inputs.require_range("alpha", values, above, up_to, advice, exempt=zeros)


def _zeros(orders: Any) -> np.ndarray:
    if not is_traced(orders):
        return np.asarray(np.asarray(orders) == 0)
    if isinstance(orders, list | tuple):
        return np.stack([_zeros(order) for order in orders])
    return np.zeros(orders.shape, bool)
