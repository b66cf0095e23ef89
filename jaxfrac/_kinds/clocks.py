"""A change of variable. The engines work in the *inner* time, and the user in the *outer* one."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon
from .._support.derivatives import constant, root_of, with_value
from .._support.loops import repeat_while
from .._support.programs import compiled
from .._volterra import Field

_MOST_ITERATIONS = 120  # of an inverse, which is enough to bisect


class Clock(eqx.Module):
    """The inner time is `origin + rise(t)`, for outer times from t0 to t1.

    The origin makes it round no finer than the outer time does. A time that the engines keep a
    rounding away from a break is then on the right side of it for f too.
    """

    t0: Array
    t1: Array
    origin: Array

    @abc.abstractmethod
    def rise(self, t: Array) -> Array:
        """psi(t) - psi(t0), at one time."""

    @abc.abstractmethod
    def outer(self, inner: Array) -> Array:
        """At one time."""

    def inner(self, t: Array) -> Array:
        return self.origin + jnp.vectorize(self.rise)(t)

    def grid(self, inner: Array) -> Array:
        """The outer times of a solution's points. Its ends are exact, and psi' may vanish there."""
        end = constant(self.inner(self.t1))
        inside = (inner > self.origin) & (inner < end)
        found = jax.vmap(self.outer)(jnp.where(inside, inner, (self.origin + end) / 2))
        return jnp.where(inside, found, jnp.where(inner >= end, self.t1, self.t0))


@compiled
def inner_times(clock: Clock, t: Any) -> Array:
    return clock.inner(t)


class LogClock(Clock):
    def rise(self, t: Array) -> Array:
        return jnp.log1p((t - self.t0) / self.t0)

    def outer(self, inner: Array) -> Array:
        t = self.t0 * jnp.exp(inner - self.origin)
        return with_value(jnp.minimum(t, self.t1), t)


class FunctionClock(Clock):
    psi: Callable[[Array], Array]

    def rise(self, t: Array) -> Array:
        return self.psi(t) - self.psi(self.t0)

    def outer(self, inner: Array) -> Array:
        given = self, inner - self.origin
        return root_of(lambda x, t: x[0].rise(t) - x[1], given, _inverse(*constant(given)))


def _inverse(clock: FunctionClock, target: Array) -> Array:
    """Newton's method on the logarithms, which is exact for a power of t - t0, within a bracket."""
    t0, length, whole = clock.t0, clock.t1 - clock.t0, clock.rise(clock.t1)
    target, eps = jnp.clip(target, 0, whole), epsilon(target)

    def step(now: tuple[Array, ...], _: None, going: Array) -> Any:
        elapsed, low, high, number = now
        rise, slope = jax.jvp(clock.rise, (t0 + elapsed,), (jnp.ones_like(elapsed),))
        low, high = jnp.where(rise < target, elapsed, low), jnp.where(rise > target, elapsed, high)
        newton = elapsed * (target / rise) ** (rise / (elapsed * slope))
        trusted = (newton >= low) & (newton <= high) & (number % 8 != 7)
        new = jnp.where(trusted, newton, (low + high) / 2)
        close = abs(rise - target) <= eps * (target + clock.origin / 4)
        moved = abs(new - elapsed) > eps * (abs(t0) + elapsed)
        following = jnp.where(close, elapsed, new), low, high, number + 1
        return following, None, moved & ~close & (number < _MOST_ITERATIONS)

    start = length * (target / whole), 0 * length, length, 0 * length
    return jnp.minimum(t0 + repeat_while(step, start, None, target > 0)[0][0], clock.t1)


class OnClock(eqx.Module):
    """A field that takes the inner time."""

    field: Field
    clock: Clock

    def __call__(self, inner: Array, states: Array) -> Array:
        return self.field(self.clock.outer(inner), states)
