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

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from .._support.arrays import einsum, fit_time, gamma, power, toeplitz

_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730])  # B_2, B_4, ...


def weights_and_missed(order: Array, count: int) -> Array:
    """Three rows of `count` nodes: the weights, and what they miss of I^order 1 and of I^order t.

    `order` has length 1 on both those axes. Most solves need nothing else, so all that is
    polynomial in it comes from one table, which compiles much faster than the formulas would.
    """
    direct, terms = _switch(order)
    table = np.concatenate([_first_table(direct), _later_table(direct, terms)], axis=-1)
    both = _at_order(table, order[..., 0])
    row = np.arange(3)[:, None]
    n = jnp.arange(count, dtype=order.dtype)
    series = both[..., -1:]
    reciprocal = 1 / jnp.maximum(n, 1)
    for k in reversed(range(direct, direct + terms - 1)):
        series = both[..., k : k + 1] + reciprocal * series
    exact = jnp.where(row == 0, 0, jnp.where(row == 1, 1, n * (1 / (order + 1))) * (1 / order))
    rows = power(n, order) * jnp.where(n < direct, exact, reciprocal * series) * (1 / gamma(order))
    first = both[..., :direct] * 1.5**-order
    # The barrier keeps XLA from compiling the series again for each use of the result.
    return lax.optimization_barrier(rows + fit_time(first, count))


def missed_of_powers(order: Array, p: Array, count: int) -> Array:
    """I^order t^p at each node, less the convolution.

    `p` has the axes (power, 1), and `order` has length 1 on both.
    """
    direct, terms = _switch(order)
    j = jnp.arange(direct, dtype=order.dtype)
    n = jnp.arange(direct, count, dtype=order.dtype)
    own = order[..., 0]
    series = _at_order(_delta_table(terms), own)
    weights = _at_order(_first_table(direct)[:, 0], own) * 1.5**-own
    factor = gamma(p + 1) / gamma(p + order + 1)

    convolved = einsum("...j,pnj->...pn", weights, toeplitz(power(j, p)))
    beyond_exact = jnp.where(np.arange(terms) > 0, series, 0)[..., None, :]
    from_origin = einsum("...k,pmk->...pm", series, toeplitz(_zeta_series(p, terms)))
    later = factor * n**p * _expansion(beyond_exact, order + p, n)
    later += _expansion(from_origin, order - 1, n) / n / gamma(order)
    parts = [factor * power(j, order) * power(j, p) - convolved, -(n**order) * later]
    return lax.optimization_barrier(jnp.concatenate(parts, axis=-1)[..., :count])


def _switch(order: Array) -> tuple[int, int]:
    """The node from which an expansion is accurate to rounding, and the terms it needs there."""
    return (96, 12) if order.dtype == jnp.float64 else (16, 10)


def _at_order(table: np.ndarray, order: Array) -> Array:
    """The polynomials whose coefficients lie along the first axis of `table`."""
    powers = order ** np.arange(len(table), dtype=order.dtype)
    values = einsum("...j,jk->...k", powers, table.reshape(len(table), -1).astype(order.dtype))
    return values.reshape(*order.shape[:-1], *table.shape[1:])


@functools.cache
def _first_table(count: int) -> np.ndarray:
    """1.5^order times the first weights, and minus their convolutions with 1 and with t.

    The axes are (power of the order, row, node). No terms cancel, since a row has one sign.
    """
    # In whole numbers, 3^n n! times weight n obeys a recurrence, which thus adds no rounding.
    before, current = np.zeros((2, count), object)
    current[0] = 1
    weights = np.zeros((count, count))
    for n in range(count):
        weights[:, n] = current / (3**n * math.factorial(n))
        following = 4 * n * current - 3 * n * (n - 1) * before
        following[1:] += (4 * current - 6 * n * before)[:-1]
        before = current
        current = following
    of_one = weights.cumsum(axis=1)
    return np.stack([weights, -of_one, of_one - of_one.cumsum(axis=1)], axis=1)


@functools.cache
def _later_table(degrees: int, terms: int) -> np.ndarray:
    """The same rows as series in 1 / n, after the factor n^(order - 1) / Gamma(order)."""
    a = _delta_table(terms + 2)
    table = np.zeros((degrees, 3, terms))
    table[: len(a), 0] = a[:, :terms]
    for p, zetas in enumerate(_whole_zeta_series(terms)):
        from_origin = np.array([np.convolve(part, zetas)[:terms] for part in a])
        table[: len(a), 1 + p] = -(a[:, p + 1 : p + 1 + terms] + from_origin)
    for k in range(1, terms):  # Gamma(order) / Gamma(order - k), one factor at a time
        table[..., k:] = np.roll(table[..., k:], 1, axis=0) - k * table[..., k:]
    return table


def _expansion(coefficients: Array, q: Array, n: Array) -> Array:
    """The sum over k of  coefficients[k] n^-k Gamma(q + 1) / Gamma(q + 1 - k)."""
    total = coefficients[..., -1:]
    reciprocal = 1 / n
    for k in reversed(range(coefficients.shape[-1] - 1)):
        total = coefficients[..., k : k + 1] + (q - k) * reciprocal * total
    return total


@functools.cache
def _delta_table(terms: int) -> np.ndarray:
    """Entry (j, k) multiplies order^j in a_k, by the binomial series of (delta / x)^-order."""
    u = 1 - Polynomial(_taylor_factors(terms + 1))
    excess = Polynomial((u + u**2 / 2).coef[1 : terms + 1]) - 1  # it starts at x^2
    table = np.zeros((terms // 2 + 1, terms))
    binomial = Polynomial([1])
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
    s = p + jnp.arange(1, terms + 1, dtype=p.dtype)
    cut = 12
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
