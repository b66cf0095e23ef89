"""A change of variable. The engines work in the *inner* time, and the user in the *outer* one."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import Field
from .._support.arrays import epsilon
from .._support.derivatives import constant, root_of, with_value
from .._support.loops import repeat_while
from .._support.programs import compiled

_NEAR = 1e30
_USUAL_LOSS = 16  # roundings of the outer time
_MOST_ITERATIONS = 256  # of an inverse, which is enough to bisect at every other one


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

    def excess_rounding(self, inner: Array) -> Array | None:
        """How much more these inner times round than the outer ones would explain, if they can."""
        return None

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
        # The ratio of the times can overflow, but is accurate where their logarithms would cancel.
        is_near = t < _NEAR * self.t0
        near = jnp.log1p(jnp.where(is_near, t - self.t0, 0) / self.t0)
        return jnp.where(is_near, near, jnp.log(t) - jnp.log(self.t0))

    def outer(self, inner: Array) -> Array:
        root = jnp.exp((inner - self.origin) / 2)
        t = lax.optimization_barrier(self.t0 * root) * root
        return with_value(jnp.minimum(t, self.t1), t)


class FunctionClock(Clock):
    psi: Callable[[Array], Array]

    def rise(self, t: Array) -> Array:
        return self.psi(t) - self.psi(self.t0)

    def outer(self, inner: Array) -> Array:
        given = self, inner - self.origin
        return root_of(lambda x, t: x[0].rise(t) - x[1], given, _inverse(*constant(given)))

    def excess_rounding(self, inner: Array) -> Array:
        """It is large where psi has an offset, or has flattened."""
        t = jax.vmap(self.outer)(inner)
        _, slopes = jax.jvp(jax.vmap(self.psi), (t,), (jnp.ones_like(t),))
        explained = _USUAL_LOSS * (abs(t) + (self.t1 - self.t0)) * slopes
        return epsilon(t) * jnp.fmax(inner - explained, 0) / 2


class _Search(NamedTuple):
    """Times count from t0. The root lies between `low` and `high`."""

    guess: Array
    low: Array
    high: Array
    last_miss: Array
    found: Array
    iterations: Array


def _inverse(clock: FunctionClock, target: Array) -> Array:
    """The time at which the clock has risen by `target`, or NaN if that is not found.

    It is Newton's method on the logarithms, which is exact for a power of t - t0. A step that
    leaves the bracket, or follows one that did not halve the miss, gives way to bisection.
    """
    length = clock.t1 - clock.t0
    whole = clock.rise(clock.t1)
    target = jnp.clip(target, 0, whole)
    eps = epsilon(target)
    tiny = float(jnp.finfo(target.dtype).tiny)

    def step(now: _Search, _: None, going: Array) -> tuple[_Search, None, Array]:
        guess = now.guess
        rise, slope = jax.jvp(clock.rise, (clock.t0 + guess,), (jnp.ones_like(guess),))
        low = jnp.where(rise < target, guess, now.low)
        high = jnp.where(rise > target, guess, now.high)
        rounding = eps * (abs(clock.t0) + guess) + tiny
        # Either the clock or the time has no more digits to give.
        allowed = eps * (target + clock.origin / 4) + jnp.nan_to_num(slope, posinf=0) * rounding
        found = (abs(rise - target) <= allowed) | (high - low <= 2 * rounding)

        miss = jnp.log(target / rise)
        newton = guess * jnp.exp(miss * rise / (guess * slope))
        trusted = (newton > low) & (newton < high) & (abs(miss) <= now.last_miss / 2)
        # Bisecting the logarithm reaches any time in as many steps as a number has bits.
        middle = jnp.sqrt(jnp.maximum(low, eps * abs(clock.t0) + tiny)) * jnp.sqrt(high)
        middle = jnp.where(now.iterations % 4 < 2, (low + high) / 2, middle)
        following = jnp.where(trusted, newton, jnp.where(found, guess, middle))
        last_miss = jnp.where(trusted, abs(miss), jnp.inf)
        search = _Search(following, low, high, last_miss, found, now.iterations + 1)
        return search, None, ~found & (now.iterations < _MOST_ITERATIONS)

    zero = jnp.zeros_like(length)
    start = _Search(length * (target / whole), zero, length, zero + jnp.inf, target == 0, zero)
    end, _ = repeat_while(step, start, None, target > 0)
    return jnp.where(end.found, jnp.minimum(clock.t0 + end.guess, clock.t1), jnp.nan)


class OnClock(eqx.Module):
    """A field that takes the inner time."""

    field: Field
    clock: Clock

    def __call__(self, inner: Array, states: Array) -> Array:
        return self.field(self.clock.outer(inner), states)
