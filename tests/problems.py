"""Problems and independent answers that several test files share.

Tests reuse the same `f` and method where they can, since compiling takes most of their time.
"""

import math

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.tree_util import Partial
from precise import mp_mittag_leffler
from scipy import special

import jaxfrac as jf
from jaxfrac._discretisation import Equation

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


@np.vectorize
def mittag_leffler(x, alpha, beta=1.0):
    """For real arguments, in NumPy's types."""
    return float(mpmath.re(mp_mittag_leffler(float(x), float(alpha), float(beta))))


def linear_solution(t, alpha, rate, y0, dy0=0.0):
    z = rate * t**alpha
    return y0 * mittag_leffler(z, alpha) + dy0 * t * mittag_leffler(z, alpha, 2.0)


def integral_of_power(t, power, order):
    """I^order t^power, which for a negative order is Riemann and Liouville's derivative."""
    return special.gamma(power + 1) * special.rgamma(power + order + 1) * t ** (power + order)


def equation_of(f, alpha, end=1.0, lower_orders=(), components=1, smooth=False):
    """The solvers' own form of D^alpha y = f(t, states) on (0, end)."""
    numbers = (jnp.asarray(x, float) for x in ([alpha], lower_orders, 0, end))
    return Equation(Partial(f), *numbers, components, smooth)


def gradient_of(exact, point, step=2e-3):
    """Of a closed form, to about 1e-12, by central differences of the eighth order.

    It needs no JAX, whose derivative of the Mittag-Leffler function compiles for seconds.
    """
    point, weights = np.asarray(point, float), np.array([672, -168, 32, -3]) / 840

    def partial(shift):
        rises = [exact(*point + k * shift) - exact(*point - k * shift) for k in range(1, 5)]
        return weights @ np.array(rises) / shift.sum()

    return np.array([partial(shift) for shift in np.diag(step * np.maximum(abs(point), 1))])


def hessian_of(exact, point):
    """Of a closed form in mpmath."""
    units, point = np.eye(len(point), dtype=int), point.tolist()
    return [[float(mpmath.diff(exact, point, (a + b).tolist())) for a in units] for b in units]


def delayed_decay(t, alpha, delay, y0=1.0, history=1.0):
    """Solves D^alpha y = -y(t - delay). A jump from the history to y0 acts one delay later."""
    k = np.arange(60)

    def steps(since):
        return (-1.0) ** (k + 1) @ integral_of_power(np.maximum(since, 0), 0, (k + 1) * alpha)

    return y0 + history * steps(t - k * delay) + (y0 - history) * steps(t - (k + 1) * delay)


def hilfer_solution(t, alpha, beta, y0, dy0, rate=-1.0):
    p, z = 1 - (1 - beta) * (np.ceil(alpha) - alpha), rate * t**alpha
    level, slope = mittag_leffler(z, alpha, p), mittag_leffler(z, alpha, p + 1)
    return t ** (p - 1) * (y0 * level + dy0 * t * slope)


def tempered_solution(t, alpha, tempering, y0, dy0):
    slope = (dy0 + tempering * y0) * (alpha > 1)
    return np.exp(-tempering * t) * linear_solution(t, alpha, -1, y0, slope)
