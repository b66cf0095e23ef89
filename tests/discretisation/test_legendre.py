"""Fractional integrals of Legendre polynomials."""

import jax
import mpmath
import numpy as np
from problems import close, integral_of_power

from jaxfrac._discretisation.legendre import _moments, gauss_rule, lag_weights
from jaxfrac._discretisation.mesh import radau_points

ORDERS = np.array([0.05, 0.5, 1.0, 1.55, 2.0])


def test_legendre_moments_inside_near_and_far():
    targets = np.array([-0.9, 0.3, 1, 1 + 2**-30, 1.01, 1.031, 1.032, 1.2, 3, 1e9])
    moments = jax.jit(_moments, static_argnums=2)(targets + 1, targets - 1, 16, ORDERS[:, None])

    def exact(z, k, a):
        # Integrate the Taylor expansion of P_k about z, term by term.
        def term(j):
            weight = mpmath.binomial(k, j) * mpmath.binomial(k + j, j)
            return weight * mpmath.hyp2f1(j - k, k + j + 1, j + 1, (1 - z) / 2) / (-2) ** j

        ends = z + 1, max(z - 1, 0)
        return sum(
            term(j) * (ends[0] ** (a + j) - ends[1] ** (a + j)) / (a + j) for j in range(k + 1)
        )

    with mpmath.workdps(200):
        for k in (0, 1, 2, 9, 15):
            expected = [
                [float(exact(mpmath.mpf(z), k, mpmath.mpf(a))) for z in targets] for a in ORDERS
            ]
            close(moments[k] / moments[0], np.array(expected) / moments[0], atol=2e-14)


def test_radau_points():
    close(radau_points(3), [(-1 - 6**0.5) / 5, (-1 + 6**0.5) / 5, 1], atol=1e-15)


def test_the_weights_at_lags_integrate_a_polynomial():
    times = 1 - gauss_rule(8)[0]
    orders = np.append(0, ORDERS)
    found = jax.jit(lag_weights, static_argnums=0)(8, orders) @ times**7
    close(found, integral_of_power(1.0, 7, orders), atol=1e-14)
