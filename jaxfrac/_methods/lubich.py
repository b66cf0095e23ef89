"""The weights of fractional BDF2, and what their convolution misses of I^order t^p.

The weights are the power series of delta(z)^-order, with delta = (3/2) (1 - z) (1 - z/3). What they
miss at node n is n^2 times smaller than the integral, so taking the difference would lose all
digits on a long grid. Only the first nodes do that. For the rest put z = exp(-x), so that

    delta^-order = x^-order (a_0 + a_1 x + ...),
    sum of j^p z^j = Gamma(p + 1) x^(-p - 1) + sum over m of zeta(-p - m) (-x)^m / m!,

and a term x^(-q - 1) of a generating function adds n^q / Gamma(q + 1) to its coefficient n.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from .._support.arrays import einsum, gamma, power, toeplitz

_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730])  # B_2, B_4, ...


def convolution_weights(order: Array, count: int) -> Array:
    """The first `count` weights, along the last axis, on which `order` has length 1."""
    direct, terms = _switch(order)
    n = jnp.arange(direct, max(count, direct), dtype=order.dtype)
    later = n**order / n * _expansion(_delta_series(order, terms), order - 1, n) / gamma(order)
    return _joined(_first_weights(order, direct), later, count)


def missed_integrals(order: Array, exponents: Array, count: int) -> Array:
    """I^order t^p at each node, less the convolution, for each p in `exponents`.

    These have the axes (power, 1) and begin with 0 and 1. `order` has length 1 on both those axes.
    """
    direct, terms = _switch(order)
    j: Any = np.arange(direct, dtype=order.dtype)
    n = jnp.arange(direct, max(count, direct), dtype=order.dtype)
    series = _delta_series(order[..., 0], terms)
    first_weights = _first_weights(order[..., 0], direct)
    beyond_exact = jnp.where(np.arange(terms) > 0, series, 0)[..., None, :]
    gamma_order = gamma(order[..., 0])[..., None]

    def missed(p: Any, at_j: Any, at_n: Array, zetas: Any, factor: Array) -> Array:
        """`factor` is Gamma(p + 1) / Gamma(p + order + 1)."""
        convolved = einsum("...j,pnj->...pn", first_weights, toeplitz(at_j))
        from_origin = einsum("...k,pmk->...pm", series, toeplitz(zetas))
        later = factor * at_n * _expansion(beyond_exact, order + p, n)
        later += _expansion(from_origin, order - 1, n) / n / gamma_order
        return _joined(factor * power(j, order) * at_j - convolved, -(n**order) * later, count)

    # Most solves need only these two powers, and as constants they compile much faster.
    whole = j[:2, None]
    factor = 1 / (gamma_order * order * (1 + whole * order))
    zetas = _whole_zeta_series(terms).astype(order.dtype)
    rows = [missed(whole, j**whole, jnp.where(whole == 0, 1, n), zetas, factor)]
    if len(p := exponents[2:]):
        factor = gamma(p + 1) / gamma(p + order + 1)
        rows.append(missed(p, power(j, p), n**p, _zeta_series(p, terms), factor))
    return jnp.concatenate(rows, axis=-2)


def _switch(order: Array) -> tuple[int, int]:
    """The node from which an expansion is accurate to rounding, and the terms it needs there."""
    return (96, 12) if order.dtype == jnp.float64 else (16, 10)


def _joined(first: Array, later: Array, count: int) -> Array:
    # The barrier keeps XLA from compiling the expansions again for each use of the result.
    return lax.optimization_barrier(jnp.concatenate([first, later], axis=-1)[..., :count])


def _first_weights(order: Array, count: int) -> Array:
    n = np.arange(count)
    logarithms = jnp.log((order + n[:-1].astype(order.dtype)) / n[1:].astype(order.dtype))
    earlier = np.tri(count, count - 1, -1, order.dtype)
    binomial = jnp.exp(einsum("nk,...k->...n", earlier, logarithms))
    thirds = binomial * (3.0**-n).astype(order.dtype)
    return einsum("...nk,...k->...n", toeplitz(binomial), thirds) * 1.5**-order


def _expansion(coefficients: Array, q: Array, n: Array) -> Array:
    """The sum over k of  coefficients[k] n^-k Gamma(q + 1) / Gamma(q + 1 - k)."""
    total, reciprocal = coefficients[..., -1:], 1 / n
    for k in reversed(range(coefficients.shape[-1] - 1)):
        total = coefficients[..., k : k + 1] + (q - k) * reciprocal * total
    return total


def _delta_series(order: Array, terms: int) -> Array:
    """a_0, a_1, ..., each a polynomial in the order."""
    table = _delta_table(terms).astype(order.dtype)
    return einsum("...j,jk->...k", order ** jnp.arange(len(table), dtype=order.dtype), table)


@functools.cache
def _delta_table(terms: int) -> np.ndarray:
    """Entry (j, k) multiplies order^j x^k in the binomial series of (delta / x)^-order."""
    u = 1 - Polynomial(_taylor_factors(terms + 1))
    excess = Polynomial((u + u**2 / 2).coef[1 : terms + 1]) - 1  # it starts at x^2
    table, binomial = np.zeros((terms // 2 + 1, terms)), Polynomial([1])
    for j in range(len(table)):
        series = (excess**j).coef[:terms].astype(float)
        table[: j + 1, : len(series)] += np.outer(binomial.coef.astype(float), series)
        binomial *= Polynomial([-j, -1]) / (j + 1)
    return table


def _whole_zeta_series(terms: int) -> np.ndarray:
    """`_zeta_series` for p = 0 and 1. The constant also counts at j = 0, which adds 1."""
    at_negative = np.zeros(2 * len(_BERNOULLI) + 1)  # zeta(-m)
    at_negative[0] = -1 / 2 + 1
    at_negative[1::2] = -_BERNOULLI / np.arange(2, len(at_negative), 2)
    return np.stack([at_negative[:terms], at_negative[1 : terms + 1]]) * _taylor_factors(terms)


def _zeta_series(p: Array, terms: int) -> Array:
    """zeta(-p - m) (-1)^m / m!, by the functional equation and Euler-Maclaurin summation."""
    s, cut = p + jnp.arange(1, terms + 1, dtype=p.dtype), 12
    tail = jnp.zeros_like(s)
    for k, bernoulli in reversed(list(enumerate(_BERNOULLI.tolist(), 1))):
        tail = bernoulli / math.factorial(2 * k) + (s + 2 * k - 1) * (s + 2 * k) / cut**2 * tail
    zeta = (jnp.arange(1, cut, dtype=s.dtype) ** -s[..., None]).sum(axis=-1)
    zeta += cut**-s * (cut / (s - 1) + 1 / 2 + s / cut * tail)
    reflected = 2 * (2 * math.pi) ** -s * jnp.cos(math.pi / 2 * s) * gamma(s) * zeta
    return reflected * _taylor_factors(terms).astype(s.dtype)


def _taylor_factors(terms: int) -> np.ndarray:
    """The coefficients of exp(-x)."""
    return np.array([(-1) ** m / math.factorial(m) for m in range(terms)])
