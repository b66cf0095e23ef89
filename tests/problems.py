"""Problems and independent answers that several test files share.

Tests reuse the same `f` and method where they can, since compiling takes most of their time.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxfrac as jf

# Diethelm's problem (arXiv 2402.03487), by Gauss collocation on two meshes that agree to 1e-12.
PAPER_SLOPE = -0.149983389846776
PAPER_TIMES = np.array([0.725, 1.45, 2.175])
PAPER_VALUES = np.array([0.940784453045386, 1.020481136492203, 1.150026051913307])
# Of y'(0), in alpha, T, b0, b1 and c.
PAPER_POINT = (1.55, 2.9, 1.0, 1.145, 1.3)
PAPER_DERIVATIVES = [-0.2351458775, 0.0758937266, -0.3115575939, 0.5999129758, 0.2617411262]
THOMAS_FERMI_SLOPE = -1.90638416165644

SMALL_METHODS = [jf.BDF2(64), jf.ABM(64), jf.Trapezoid(64), jf.Collocation(2, 8, graded=4)]
RULES = [jf.Secant(), jf.Newton()]


def slow(*cases):
    """Parameters that only `pytest -m slow` runs."""
    return [pytest.param(*c if type(c) is tuple else [c], marks=pytest.mark.slow) for c in cases]


def name(value):
    return type(value).__name__


def paper_f(t, y, c):
    return jnp.sin(c * t * y) / (t + 5) ** 0.65


def paper(alpha=1.55, end=2.9, b0=1.0, b1=1.145, c=1.3, **options):
    return jf.solve_bvp(paper_f, alpha, (0, end), (b0, b1), args=(c,), **options)


def linear(t, y, rate):
    return rate * y


def bratu(t, y, coefficient):
    return -coefficient * jnp.exp(y)


def thomas_fermi(t, y):
    return jnp.maximum(y, 0) ** 1.5 / jnp.sqrt(t)


def xue_bai(t, state):
    x, y, z = state
    first = (((y - 0.5) * (z - 0.3)) ** (1 / 6) + jnp.sqrt(t)) / np.sqrt(np.pi)
    return jnp.array(
        [first, math.gamma(2.2) * (x - 1), math.gamma(2.8) / math.gamma(2.2) * (y - 0.5)]
    )


def xue_bai_solution(t):
    return np.c_[t + 1, t**1.2 + 0.5, t**1.8 + 0.3]


def close(actual, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def order(coarse_error, fine_error, refinement=4):
    return np.log(np.abs(coarse_error / fine_error)) / np.log(refinement)


@functools.lru_cache(maxsize=100_000)
def _rgamma(alpha, k, beta, digits):
    return mpmath.rgamma(alpha * k + beta)


def mp_mittag_leffler(z, alpha, beta=1):
    """By the power series in enough digits or, far out, by the asymptotic series."""
    z, alpha, beta = map(mpmath.mpmathify, (z, alpha, beta))
    radius = float(abs(z) ** (1 / alpha))
    if radius < 60 + 2 * beta:
        digits, tiny = mpmath.mp.dps + 20 * (1 + int(radius / 40)), +mpmath.eps / 1000
        with mpmath.workdps(digits):
            total, z_to_k = 0, 1
            for k in itertools.count():
                term = z_to_k * _rgamma(alpha, k, beta, digits)
                total, z_to_k = total + term, z_to_k * z
                if alpha * k > radius + 2 and abs(term) <= tiny * abs(total):
                    return total
    with mpmath.workdps(30):
        total = -sum(z**-k * mpmath.rgamma(beta - alpha * k) for k in range(1, int(40 / alpha)))
        for turn in (-1, 0, 1):
            log_pole = (mpmath.log(z) + 2j * mpmath.pi * turn) / alpha
            exponent = mpmath.exp(log_pole) + (1 - beta) * log_pole
            if abs(log_pole.imag) < mpmath.pi and exponent.real > -1000:
                total += mpmath.exp(exponent) / alpha if exponent.real < 1000 else mpmath.inf
        return total


@np.vectorize
def mittag_leffler(x, alpha, beta=1.0):
    """For real arguments, in NumPy's types."""
    return float(mpmath.re(mp_mittag_leffler(float(x), float(alpha), float(beta))))


def linear_solution(t, alpha, rate, y0, dy0=0.0):
    z = rate * t**alpha
    return y0 * mittag_leffler(z, alpha) + dy0 * t * mittag_leffler(z, alpha, 2.0)
