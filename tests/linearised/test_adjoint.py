"""The backward march of the derivative on panels, where solutions grow too fast for any shot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, hessian_of, mp_mittag_leffler

import jaxfrac as jf

pytestmark = pytest.mark.slow
WHOLE_SPAN = {"method": jf.Collocation(24, 16, graded=0), "shooting": jf.GlobalNewton()}


def two_layers(p):
    """Two mixed components with rates of their own. One has a Neumann end."""
    fast, gentle, end, a, b = p

    def f(t, y):
        u, v = fast**2 * (y[0] + y[1]), gentle**2 * (y[0] - y[1])
        return jnp.array([u + v, u - v]) / 2

    def bc(ya, dya, yb, dyb):
        return ya[0] + ya[1] - a, ya[0] - ya[1], yb[0] + yb[1] - b, dyb[0] - dyb[1] - 1

    sol = jf.solve_bvp(f, 2, (0, end), bc, guess=(np.zeros(2), 0), **WHOLE_SPAN)
    return sol(np.array([0.01, 0.99]))[:, 0]


def two_layers_exactly(p):
    (fast, gentle, end, a, b), t = p, np.array([0.01, 0.99])
    u = a * jnp.exp(-fast * t) + b * jnp.exp(fast * (t - end))
    return (u + jnp.exp(gentle * (t - end)) / gentle) / 2


def test_reverse_mode_through_two_growing_modes():
    p = np.array([150.0, 60, 1, 2, 3])
    close(jax.jit(jax.jacrev(two_layers))(p), jax.jacfwd(two_layers_exactly)(p), 1e-9, 1e-10)


def test_second_derivatives_in_the_order_and_the_span():
    def solved(p):
        alpha, end, rate = p
        options = {"method": jf.Collocation(2, 12, graded=8), "shooting": jf.GlobalNewton()}
        return jf.solve_bvp(lambda t, y: rate * y, alpha, (0, end), (0, 1), **options).dy0

    def exact(alpha, end, rate):
        return 1 / (end * mp_mittag_leffler(rate * end**alpha, alpha, 2))

    p = np.array([1.6, 1.2, -2])
    close(jax.jit(jax.jacrev(jax.grad(solved)))(p), hessian_of(exact, p), atol=1e-7)
