"""The one equation that every solver works on.

With F = f(t, y, D^b1 y, ...), each argument of f is a Taylor term plus a fractional integral of F:

    D^b y = D^b (y0 + dy0 (t - t0)) + I^(alpha - b) F,        b = 0, b1, b2, ...

These are the *channels*. Below the entry points the state is flat and time comes last, so `states`
has the shape (channels, components, times), and the `rates` F have (components, times).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.arrays import gamma, power

# A pytree that maps one time, and the states (channels, components) at it, to the rates.
Field = Callable[[Array, Array], Array]


class Equation(eqx.Module):
    """D^alpha y = f(t, y, D^b1 y, ...) on [t0, t1].

    Attributes:
        alpha: the orders, of shape (1,) if all components share one.
        lower_orders: b1, b2, ...
        smooth: it is known without looking at the numbers that F has no power of t - t0 between
            0 and 1, as for a boundary value problem without lower orders. Methods save work then.
        lean: compile fixed-point sweeps only, and fail where a step would need Newton's method.
    """

    field: Field
    alpha: Array
    lower_orders: Array
    t0: Array
    t1: Array
    components: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    lean: bool = eqx.field(static=True, default=False)

    @property
    def length(self) -> Array:
        return self.t1 - self.t0

    @property
    def integral_orders(self) -> Array:
        """The order of each channel's integral, with axes (channels, components, 1)."""
        lower = self.alpha - self.lower_orders[:, None]
        return jnp.concatenate([self.alpha[None], lower])[..., None]

    def times(self, fractions: Array) -> Array:
        """The times at these fractions of the span. Rounding never takes them past its end."""
        return jnp.where(fractions >= 1, self.t1, self.t0 + fractions * self.length)

    def slope_response(self, fractions: Array) -> Array:
        """Each channel's Taylor term for y0 = 0 and dy0 = 1, with axes (channels, 1, times)."""
        elapsed = fractions * self.length
        b = jnp.minimum(self.lower_orders, 1.5)[:, None]
        lower = jnp.where(b == 1, elapsed == 0, 0) + power(elapsed, 1 - b) / gamma(2 - b)
        return jnp.concatenate([elapsed[None], jnp.where(b <= 1, lower, 0)])[:, None]

    def initial_states(self, y0: Array, dy0: Array) -> Array:
        return jnp.concatenate([y0[None], jnp.where(self.lower_orders[:, None] == 1, dy0, 0)])

    def taylor_terms(self, slope_response: Array, y0: Array, dy0: Array) -> Array:
        """`slope_response` may hold several copies of the channels, as it does for ABM."""
        is_y = np.arange(len(slope_response)) % (1 + len(self.lower_orders)) == 0
        return jnp.where(is_y[:, None, None], y0[:, None], 0) + slope_response * dy0[:, None]


def evaluate(field: Field, times: Array, states: Array) -> Array:
    """The rates at many times."""
    return jax.vmap(lambda t, state: field(t, state), in_axes=-1, out_axes=-1)(times, states)


class Trajectory(NamedTuple):
    """The states and rates at a method's nodes. Both are NaN from a failed step on."""

    states: Array
    rates: Array


class Values(NamedTuple):
    """One solve's y, with axes (components, points), and its initial values."""

    y: Array
    y0: Array
    dy0: Array
