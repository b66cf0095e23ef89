"""The weights of the methods with equal steps."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from problems import close, equation_of, integral_of_power
from scipy.linalg import toeplitz

import jaxfrac as jf
from jaxfrac._equal_steps.lubich import missed_of_powers, weights_and_missed
from jaxfrac._equal_steps.trapezoid import trapezoid_quadrature

ORDERS = np.array([0.05, 0.5, 1.0, 1.55, 2.0])
LAGS = [1, 2, 7, 8, 9, 95, 96, 100, 99_999]


def test_bdf2_weights():
    orders = np.append(ORDERS, [1e-6, 3.1, 4])
    weights = jax.jit(weights_and_missed, static_argnums=1)(orders[:, None, None], 100_000)[:, 0]

    def exact(a, n):
        terms = (
            mpmath.binomial(n - k + a - 1, n - k) * mpmath.binomial(k + a - 1, k) / 3**k
            for k in range(min(n, 60) + 1)
        )
        return float(sum(terms) * mpmath.mpf(1.5) ** -a)

    with mpmath.workdps(30):
        close(
            weights[:, LAGS], [[exact(mpmath.mpf(a), n) for n in LAGS] for a in orders], rtol=2e-14
        )


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 3e-5)])
def test_what_bdf2_misses_keeps_its_digits_on_long_grids(dtype, rtol):
    orders, exponents, nodes = [0.125, 1.75, 3.875], [0, 1, 0.25], [1, 5, 15, 16, 95, 96, 2000]

    @jax.jit
    def of_all_exponents(order):
        rows = weights_and_missed(order, 2001), missed_of_powers(order, dtype([[0.25]]), 2001)
        return jnp.concatenate(rows, axis=1)[:, 1:]

    missed = of_all_exponents(dtype(orders)[:, None, None])
    with mpmath.workdps(30):
        for a, rows in zip(map(mpmath.mpf, orders), missed, strict=True):
            w = [0, mpmath.mpf(1.5) ** -a]
            for n in range(1, 2001):
                w.append((4 * (n - 1 + a) * w[-1] - (n - 2 + 2 * a) * w[-2]) / (3 * n))
            for p, row in zip(map(mpmath.mpf, exponents), np.asarray(rows), strict=True):
                factor = mpmath.gamma(p + 1) / mpmath.gamma(p + a + 1)
                sums = [sum(w[n - j + 1] * j**p for j in range(n + 1)) for n in nodes]
                expected = [factor * n ** (p + a) - s for n, s in zip(nodes, sums, strict=True)]
                expected, sums = np.array(expected, float), np.array(sums, float)
                # The first nodes take a plain difference, and have the rounding of its terms.
                close(row[nodes] / sums, expected / sums, atol=40 * np.finfo(dtype).eps)
                close(row[nodes][-2:], expected[-2:], rtol=rtol)


def test_trapezoid_weights_keep_their_digits_at_large_lags():
    lag = jax.jit(trapezoid_quadrature, static_argnums=1)(ORDERS[:, None], 100_000).lag

    def exact(p, n):
        return float(((n + 1) ** p - 2 * n**p + (n - 1) ** p) / mpmath.gamma(p + 1))

    with mpmath.workdps(40):
        expected = [[exact(1 + mpmath.mpf(a), n) for n in LAGS] for a in ORDERS]
    close(lag[:, LAGS], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "powers"), [(jf.BDF2(12), [0, 1, 0.3, 0.6, 0.9]), (jf.Trapezoid(12), [0, 1])]
)
def test_the_powers_that_a_rule_integrates_exactly(method, powers):
    @jax.jit
    def weights(equation):
        return method.scaled_quadrature(equation, equation.integral_orders)

    start, lag = (np.asarray(x[0, 0]) for x in weights(equation_of(jnp.add, 0.3, end=2.0)))
    matrix = np.tril(toeplitz(lag))
    matrix[:, : len(start)] = start.T
    t, powers = np.linspace(0, 2, 13)[:, None], np.array(powers)
    close(matrix @ t**powers, integral_of_power(t, powers, 0.3), atol=1e-12)
