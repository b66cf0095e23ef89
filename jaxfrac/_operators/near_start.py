"""What a function does nearer to its start than any rule samples it."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.arrays import einsum, epsilon

Function = Callable[[Array], Array]

# The places of the ladder fall by this ratio. Powers of 2 would round too regularly to show noise.
_RATIO = 0.47
_EXTRAPOLATED_FROM = 8
_LEAST_TURNS = 4  # of the values along the ladder, before they count as noise


def limit_at_start(g: Function, first: Array, least: Array) -> Array:
    """g(0+), for a formula that is NaN at 0. `least` is the nearest place that is not 0.

    The value there will do, unless the formula cancels, as (1 - exp(-s)) / s does. So go down a
    ladder of places from `first`, and extrapolate each few values to 0 (Ridders, 1982). Where the
    extrapolations stop agreeing ever better and begin to scatter, the best one so far is the limit.
    """
    eps = epsilon(first)
    rungs = np.arange(math.ceil(2.2 * math.log(eps, _RATIO)))
    values = jax.vmap(g)(jnp.maximum(first * (_RATIO**rungs).astype(first.dtype), least))
    limits = einsum("kj,ja->ka", _extrapolation(len(rungs)).astype(first.dtype), values)

    steps = lax.stop_gradient(jnp.diff(limits, axis=0))
    size = lax.stop_gradient(abs(values[:_EXTRAPOLATED_FROM]).max(axis=0))
    changes = jnp.where(jnp.isfinite(steps), abs(steps), jnp.inf)
    least_change = jnp.maximum(lax.cummin(changes), 64 * eps * size)
    has_settled = least_change < eps**0.25 * size
    is_scattered = lax.cummax((has_settled & (changes > 16 * least_change)).astype(jnp.int32)) > 0
    best = jnp.where(is_scattered, jnp.inf, changes).argmin(axis=0)

    # A thin layer at the start also ends their agreement, but then the values move one way.
    rises = lax.stop_gradient(jnp.diff(values, axis=0))[: len(steps)]
    turns = is_scattered[1:] & (rises[1:] * rises[:-1] < -((64 * eps * size) ** 2))
    is_noise = turns.sum(axis=0) >= _LEAST_TURNS
    return jnp.where(is_noise, jnp.take_along_axis(limits, best[None], axis=0)[0], g(least))


def _extrapolation(rungs: int) -> np.ndarray:
    """From the values on the ladder to the value at 0 of the polynomial through each few."""
    places = _RATIO ** np.arange(_EXTRAPOLATED_FROM)
    others = [np.delete(places, k) for k in range(len(places))]
    weights = [np.prod(rest / (rest - own)) for own, rest in zip(places, others, strict=True)]
    diagonals = [w * np.eye(rungs - len(places) + 1, rungs, k) for k, w in enumerate(weights)]
    return np.sum(diagonals, axis=0)


def integral_of_power(g: Function, end: Array, depth: float) -> Array:
    """The integral of g from 0 to `end`, if it is a power of s from there to e^depth times as far.

    Otherwise zero. For the power -0.99, a tenth of the whole integral lies below 1e-100.
    """
    places = end * np.exp(depth / 2 * np.arange(3)).astype(end.dtype)
    shares = jax.vmap(g)(places) * places[:, None]
    fixed = lax.stop_gradient(shares)
    has_one_sign = (jnp.isfinite(fixed) & (jnp.sign(fixed) * jnp.sign(fixed[0]) > 0)).all(axis=0)
    shares = jnp.where(has_one_sign, shares, 1)
    # Each is the power plus 1.
    exponent, farther = jnp.log(shares[1:] / shares[:-1]) / (depth / 2)
    rounding = 64 * epsilon(end)
    is_power = has_one_sign & (abs(exponent - farther) <= 1e-3 * abs(exponent) + rounding)
    converges = exponent > rounding
    infinite = lax.stop_gradient(jnp.copysign(jnp.inf, shares[0]))
    found = jnp.where(converges, shares[0] / jnp.where(converges, exponent, 1), infinite)
    return jnp.where(is_power, found, 0)
