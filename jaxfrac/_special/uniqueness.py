"""Theorem 1 of Diethelm (arXiv 2402.03487): how far two shots separate, and until when."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._support import loops
from .._support.arrays import power
from .._support.derivatives import constant, implicit
from .._support.inputs import Inputs
from .._support.programs import compiled
from .mittag_leffler import mittag_leffler


def separation_bounds(t: Any, alpha: Any, dfdy_min: Any, dfdy_max: Any) -> tuple[Array, Array]:
    r"""Bounds on y2(t) - y1(t), for each unit of y2'(t0) - y1'(t0), when y2(t0) = y1(t0).

    They are $t E_{\alpha,2}(\lambda t^\alpha)$ for the least and the greatest df/dy, and are
    certain only up to `uniqueness_horizon(alpha, dfdy_min)`. The arguments broadcast.

    Args:
        t: the time since t0.
        alpha: with 1 < alpha <= 2.
        dfdy_min: a lower bound on df/dy between the two solutions.
        dfdy_max: an upper bound on it.

    Returns:
        The pair `(lower, upper)`. Invalid input raises `ValueError`, or gives NaN if it is traced.

    Examples:
        >>> print("{:.4f} {:.4f}".format(*jf.separation_bounds(1, 2, -1, 1)))  # sin(1), sinh(1)
        0.8415 1.1752
    """
    inputs = Inputs(t, alpha, dfdy_min, dfdy_max)
    t = inputs.number("t", t)
    alpha = inputs.number("alpha", alpha)
    low = inputs.number("dfdy_min", dfdy_min)
    high = inputs.number("dfdy_max", dfdy_max)
    valid = inputs.require_range("alpha", alpha, 1, 2)
    message = "t is the time since t0 and must not be negative, got {}."
    valid = valid & inputs.require(lambda t: t >= 0, t, otherwise=message)
    message = "dfdy_min must not exceed dfdy_max, got {} and {}."
    valid = valid & inputs.require(lambda a, b: a <= b, low, high, otherwise=message)
    return _bound(t, alpha, low, valid), _bound(t, alpha, high, valid)


def uniqueness_horizon(alpha: Any, dfdy_min: Any) -> Array:
    r"""The length of span below which a Dirichlet problem has at most one solution.

    It is the first zero of $E_{\alpha,\alpha}(\lambda t^\alpha)$ for the least df/dy, and infinite
    where `dfdy_min >= 0`. The arguments broadcast.

    Args:
        alpha: with 1 < alpha <= 2.
        dfdy_min: a lower bound on df/dy, for all y and all t in the span.

    Invalid input raises `ValueError`, or gives NaN if it is traced.

    Examples:
        >>> print(f"{jf.uniqueness_horizon(2, -1):.6f}")
        3.141593
    """
    inputs = Inputs(alpha, dfdy_min)
    alpha = inputs.number("alpha", alpha)
    dfdy_min = inputs.number("dfdy_min", dfdy_min)
    return _horizon(alpha, dfdy_min, inputs.require_range("alpha", alpha, 1, 2))


@compiled
def _bound(t: Array, alpha: Array, dfdy: Array, valid: Array) -> Array:
    return jnp.where(valid, t * mittag_leffler(dfdy * power(t, alpha), alpha, 2), jnp.nan)


@compiled
def _horizon(alpha: Array, dfdy_min: Array, valid: Array) -> Array:
    # The proof needs E_{alpha,alpha} and E_{alpha,2} to stay positive. The second is a fractional
    # integral of the first, so the first always changes sign sooner.
    alpha = jnp.where(valid, alpha, 2)
    limited = dfdy_min < 0
    horizon = power(_first_zero(alpha) / jnp.where(limited, -dfdy_min, 1), 1 / alpha)
    return jnp.where(valid & ~jnp.isnan(dfdy_min), jnp.where(limited, horizon, jnp.inf), jnp.nan)


@jnp.vectorize
def _first_zero(alpha: Array) -> Array:
    """The smallest x > 0 with E_{alpha,alpha}(-x) = 0."""

    def refine(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low = bracket[0]
        step = bracket[1] / 32
        positive = _kernel(low + step * jnp.arange(1, 32, dtype=low.dtype), constant(alpha)) > 0
        return low + step * jnp.cumprod(positive).sum().astype(low.dtype), step

    def tangent(alpha: Array, x: Array, d_alpha: Array) -> Array:
        in_x, in_alpha = jax.grad(_kernel, (0, 1))(x, alpha)
        return -in_alpha / in_x * d_alpha

    # The zero lies below 64 for every alpha > 1 in float64, and over 2 before the next one.
    start = jnp.zeros_like(alpha), jnp.full_like(alpha, 64)
    return implicit(tangent, alpha, loops.fori_loop(0, 12, refine, start)[0])


def _kernel(x: Array, alpha: Array) -> Array:
    return mittag_leffler(-x, alpha, alpha)
