"""The kernel as a sum of exponentials, and the history that carries a solution's past."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, equation_of, integral_of_power
from scipy.special import factorial, gamma

from jaxfrac._collocation.history import FixedHistory
from jaxfrac._discretisation import PanelMesh
from jaxfrac._panels import Panel, PanelScheme, Points, Resolution, kernel_weights

ORDERS = [0.05, 0.5, 1.0, 1.0 + 1e-9, 1.55, 2.0, 3.3]
# Widths from 1e-9 to 1.3, so that the history's unit changes several times.
EDGES = np.array([0, 1e-9, 7e-9, 1e-6, 1e-3, 0.05, 0.4, 0.41, 1.7, 2.0])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-13), (np.float32, 3e-5)])
def test_the_sum_is_the_kernel(dtype, tolerance):
    rates, orders = Resolution.of(dtype).rates(16), dtype(ORDERS)[:, None]
    polynomial, weights = (np.asarray(x, float) for x in kernel_weights(orders, rates))
    lags, m = np.geomspace(1e-9, 1, 50), np.arange(polynomial.shape[-1])[:, None]
    found = polynomial @ (lags**m / factorial(m)) + weights @ np.exp(-rates[:, None] * lags)
    orders = orders.astype(float)
    close(found, lags ** (orders - 1) / gamma(orders), atol=tolerance, rtol=tolerance)


@jax.jit
def integrals_of_a_cubic(equation):
    """The nodes of all panels, and I^alpha t^3 at them."""
    scheme = PanelScheme.of(equation, Points(16, gauss=False))

    def cross(history, panel):
        t = scheme.elapsed(panel, scheme.points.nodes(float))
        past, after = scheme.enter(panel, history)
        return after(t[None] ** 3), (t, scheme.block(panel, past).states(t[None] ** 3)[0, 0])

    panels = Panel(jnp.zeros(len(EDGES) - 1), EDGES[:-1], np.diff(EDGES))
    return jax.lax.scan(cross, scheme.empty_history(), panels)[1]


@pytest.mark.parametrize("order", ORDERS)
def test_the_history_over_panels_of_any_width(order):
    t, found = map(np.asarray, integrals_of_a_cubic(equation_of(jnp.add, order, end=2.0)))
    expected = integral_of_power(t, 3, order)
    size = expected.max(axis=1, keepdims=True)
    # The kernel's error is absolute, and a high order makes the integral small beside it.
    close(found / size, expected / size, atol=2e-13 if order <= 2 else 1e-11)


def test_the_history_on_a_fixed_mesh():
    mesh, orders = PanelMesh((0, 0.01, 0.25, 0.5, 1), 8), np.array(ORDERS)[:, None, None]
    t = 2 * mesh.nodes

    @jax.jit
    def share_of_the_past(orders):
        history = FixedHistory.of(mesh, orders, 2.0)
        state = history.empty(1)
        for panel in range(3):
            state = history.after(state, panel, t[panel][None])
        return history.integrals(state, 3)

    # F is t until t = 1 and zero after, which is t less the line 1 + (t - 1) from there.
    since = t[3] - 1
    removed = integral_of_power(since, 0, orders) + integral_of_power(since, 1, orders)
    close(share_of_the_past(orders), integral_of_power(t[3], 1, orders) - removed, atol=1e-13)
