"""The one equation that every solver works on.

With F = f(t, y, D^b1 y, ...), each argument of f is a Taylor term plus a fractional integral of F:

    D^b y = D^b (y0 + dy0 (t - t0) + ...) + I^(alpha - b) F,        b = 0, b1, b2, ...

These are the *channels*. Below the entry points the state is flat and time comes last, so `states`
has the shape (channels, components, times), and the `rates` F have (components, times).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.arrays import gamma, power
from .coupling import Coupling
from .integral import Integral

# A pytree that maps one time, and the states (channels, components) at it, to the rates.
Field = Callable[[Array, Array], Array]
# y and its derivatives at t0: at least two, of which those beyond the order are zero.
Initial = tuple[Array, ...]


class Equation(eqx.Module):
    """D^alpha y = f(t, y, D^b1 y, ...) on [t0, t1].

    Attributes:
        alpha: the orders, of shape (1,) if all components share one.
        lower_orders: b1, b2, ...
        smooth: it is known without looking at the numbers that F has no power of t - t0 between
            0 and 1, as for a boundary value problem without lower orders. Methods save work then.
        derivatives: the number of initial values after y0.
        coupling: of an initial value problem that is too large for dense panels.
        shows_progress: a march reports how far it has come.
        kind: one of `_kinds` that changes the Taylor terms or the kernel. It may add channels.
        parameters: so many of the last components are unknown constants, which no kind affects.
        delays: a `_march.Delays`. Each is one of the last channels.
        event: a `_march.EventRules`.
        integrals: their channels come before those of the delays.
        algebraic: the numbers of the components whose order is 0, or None.
    """

    field: Field
    alpha: Array
    lower_orders: Array
    t0: Array
    t1: Array
    components: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    derivatives: int = eqx.field(static=True, default=1)
    coupling: Coupling | None = None
    shows_progress: bool = eqx.field(static=True, default=False)
    kind: Any = None
    parameters: int = eqx.field(static=True, default=0)
    delays: Any = None
    event: Any = None
    integrals: tuple[Integral, ...] = ()
    algebraic: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @property
    def length(self) -> Array:
        return self.t1 - self.t0

    @property
    def is_only_marched(self) -> bool:
        """Whether it has something that the linear algebra of boundary problems lacks."""
        extras = self.coupling, self.delays, self.event
        return any(x is not None for x in extras) or bool(self.kind and self.kind.is_only_marched)

    @property
    def channels(self) -> int:
        extra = 0 if self.kind is None else self.kind.extra_channels
        extra += sum(integral.channels for integral in self.integrals)
        return 1 + len(self.lower_orders) + extra + self.delayed_channels

    @property
    def delayed_channels(self) -> int:
        return 0 if self.delays is None else self.delays.count

    @property
    def is_state(self) -> np.ndarray:
        """For each component, or one for all."""
        count = self.components if self.parameters else 1
        return np.arange(count) < self.components - self.parameters

    @property
    def is_algebraic(self) -> np.ndarray:
        return np.isin(np.arange(self.components), self.algebraic or ())

    @property
    def positive_orders(self) -> Array:
        """With the highest order in place of 0, so that weights which nothing reads stay finite."""
        return self.alpha if self.algebraic is None else jnp.where(self.is_algebraic, 4, self.alpha)

    @property
    def leading_power(self) -> Array:
        """The lowest power of t - t0 in the first channel, where that is below 1."""
        return self.alpha if self.kind is None else self.kind.leading_power(self)

    def start(self, initial: Initial) -> Array:
        """The first channel at t0."""
        return initial[0] if self.kind is None else self.kind.start(self, initial)

    def with_all_channels(self, some: Array) -> Array:
        """The first channel stands in for those that are missing."""
        missing = self.channels - len(some)
        return jnp.concatenate([some, *missing * [some[:1]]]) if missing else some

    @property
    def integral_orders(self) -> Array:
        """The order of each channel's integral, with axes (channels, components, 1)."""
        lower = self.alpha - self.lower_orders[:, None]
        return jnp.concatenate([self.alpha[None], lower])[..., None]

    def times(self, fractions: Array) -> Array:
        """The times at these fractions of the span. Rounding never takes them past its end."""
        return jnp.where(fractions >= 1, self.t1, self.t0 + fractions * self.length)

    def slope_response(self, fractions: Array) -> Array:
        """Each channel's Taylor term for an initial derivative of 1.

        The axes are (channel, derivative, time).
        """
        elapsed = fractions * self.length
        k = range(1, self.derivatives + 1)
        of_y = jnp.stack([elapsed**n / math.factorial(n) for n in k])
        if not len(self.lower_orders):
            return of_y[None]
        lower = monomial_derivative(np.array(k)[:, None], self.lower_orders[:, None, None], elapsed)
        return jnp.concatenate([of_y[None], lower])

    def initial_states(self, initial: Initial) -> Array:
        y0 = self.start(initial)[None]
        if not len(self.lower_orders):
            return self.with_all_channels(y0)
        b = self.lower_orders[:, None]
        lower = sum(jnp.where(b == k, x, 0) for k, x in enumerate(initial[1:], 1))
        return self.with_all_channels(jnp.concatenate([y0, jnp.asarray(lower)]))

    def taylor_terms(self, slope_response: Array, initial: Initial) -> Array:
        """`slope_response` may hold several copies of the channels, as it does for ABM."""
        is_y = np.arange(len(slope_response)) % (1 + len(self.lower_orders)) == 0
        terms = (slope_response[:, k, None] * x[:, None] for k, x in enumerate(initial[1:]))
        return sum(terms, jnp.where(is_y[:, None, None], initial[0][:, None], 0))


def monomial_derivative(k: np.ndarray, order: Array, elapsed: Array) -> Array:
    """The Caputo derivative of t^k / k!, or its integral for a negative order."""
    exponent = jnp.maximum(k.astype(order.dtype) - order, -0.5)
    value = jnp.where(exponent == 0, elapsed == 0, 0) + power(elapsed, exponent) / gamma(
        exponent + 1
    )
    return jnp.where(order <= k, value, 0)


def evaluate(field: Field, times: Array, states: Array) -> Array:
    """The rates at many times."""
    return jax.vmap(lambda t, state: field(t, state), in_axes=-1, out_axes=-1)(times, states)


def jacobians(field: Field, times: Array, states: Array) -> Array:
    """df/du at many times, with axes (time, component, channel, component)."""
    return jax.vmap(jax.jacfwd(lambda t, state: field(t, state), argnums=1), -1)(times, states)


class Trajectory(NamedTuple):
    """The states and rates at a method's nodes. Both are NaN from a failed step on."""

    states: Array
    rates: Array


class Values(NamedTuple):
    """One solve's y, with axes (components, points), its initial values, and F at the nodes."""

    y: Array
    initial: Initial
    rates: Array
