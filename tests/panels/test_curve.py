"""A solution between its nodes, and its fractional derivatives and integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, integral_of_power

from jaxfrac._panels import Curve, Family, Interpolant, Panels, Points

EDGES, TIMES = np.array([0, 0.3, 0.4, 1.1, 2]), np.array([0, 1e-9, 0.2, 0.3, 0.35, 1.5, 2])


def nodes(gauss=False):
    return EDGES[:-1, None] + np.diff(EDGES)[:, None] * Family(8, gauss).nodes


def curve_of(values, alpha, gauss=False):
    return Curve.of(
        Panels.between(0.0, EDGES), Points(8, gauss), alpha, np.ones(1), values[:, None]
    )


@pytest.mark.parametrize("gauss", [False, True])
def test_the_first_panel_holds_the_leading_power_and_all_hold_polynomials(gauss):
    @jax.jit
    def read(values, alpha):
        curve = curve_of(values, alpha, gauss)
        return jax.vmap(curve.at)(TIMES)[:, 0], curve.end[0]

    found, end = read(1 + nodes(gauss) ** 5, np.array([1.5]))
    close([*found, end], [*(1 + TIMES**5), 33], atol=1e-12)
    found, _ = read(1 + nodes(gauss) ** 0.3, np.array([0.3]))
    close(found[:4], 1 + TIMES[:4] ** 0.3, atol=1e-14)


def test_derivatives_and_integrals_of_a_polynomial():
    """y = 1 + 3 t + t^4 at order 2."""

    @jax.jit
    def read(order):
        t = jnp.asarray(nodes())
        curve, initial = curve_of(1 + 3 * t + t**4, np.array([2.0])), (np.ones(1), np.full(1, 3.0))
        y = Interpolant.on_panels(curve, 0.0, initial, 12 * t[:, None] ** 2)
        return [jax.vmap(way, (0, None))(TIMES[1:], order) for way in (y.derivative, y.integral)]

    t = TIMES[1:, None]
    for order in 0.4, 1.0, 1.6, 2.0:
        derivative, integral = read(order)
        of_line = 3 * integral_of_power(t, 1, -order) * (order <= 1)
        close(derivative, of_line + integral_of_power(t, 4, -order), atol=1e-12)
        terms = [c * integral_of_power(t, p, order) for c, p in [(1, 0), (3, 1), (1, 4)]]
        close(integral, sum(terms), atol=1e-12)
