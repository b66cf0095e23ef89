"""An integral over y, of which f takes the value."""

from collections.abc import Callable

import equinox as eqx
from jax import Array


class Integral(eqx.Module):
    """Of  |t - s|^(order - 1) g(t, s, y(s)) / Gamma(order)  over s, from t0 to t.

    Attributes:
        g: from two times and the flat y to a flat array, which zeros fill up to whole `channels`.
        is_over_span: the integral goes on to t1.
        outer: from the equation's time to the one in which the integral is, if they differ.
    """

    g: Callable[[Array, Array, Array], Array]
    order: Array
    channels: int = eqx.field(static=True)
    is_over_span: bool = eqx.field(static=True)
    outer: Callable[[Array], Array] | None = None
