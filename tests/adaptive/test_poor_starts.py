"""Well-posed problems whose default start is far off, and what a failure by rounding advises."""

import re

import jax.numpy as jnp
import monotone_family
import numpy as np
import pytest
from problems import close
from scipy.optimize import brentq

import jaxfrac as jf

pytestmark = pytest.mark.slow


def test_a_charged_sphere():
    def f(r, y, slope):
        return 1.03975e8**2 * jnp.sinh(y) - 2 * slope / r

    span, bc = (28e-9, 2.2045653228921e-7), (jf.Neumann(-819981505.1020408), jf.Neumann(0))
    sol = jf.solve_bvp(f, 2, span, bc, lower_orders=(1,), method=jf.Adaptive())
    close(sol.y0, 3.88292861498, atol=1e-8)


@pytest.mark.parametrize("m", [1e2, 1e4])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_neumann_ends_where_df_dy_vanishes_at_the_start(m, unit):
    def f(t, y):
        return m * unit * ((y / unit) ** 3 - 1)

    sol = jf.solve_bvp(f, 2, (0, 1), (jf.Neumann(0), jf.Neumann(unit / 2)), method=jf.Adaptive())
    # Next to y = 1 at t = 0, the first integral gives the other end.
    end = brentq(lambda y: m * (y**4 / 4 - y + 3 / 4) - 1 / 8, 1, 2, xtol=1e-14)
    close(sol(np.r_[0, 1.0]) / unit, [1, end], atol=1e-8)


def test_a_swirling_flow():
    def f(t, y):
        g, dg, h, dh, ddh, dddh = y
        return jnp.array([dg, 1e3 * (g * dh - h * dg), dh, ddh, dddh, -1e3 * (h * dddh + g * dg)])

    def bc(ya, yb):
        return ya[0] + 1, yb[0] - 1, ya[2:4], yb[2:4]

    sol = jf.solve_bvp(f, 1, (0, 1), bc, guess=np.zeros(6), method=jf.Adaptive())
    close([sol.y0[1], sol.y0[4]], [13.6313851, 11.5644305], atol=1e-7)
    assert sol.panels < 20


def test_monotone_problems_keep_their_first_integral():
    family = monotone_family.draw(40, seed=2) | {"alpha": np.full(40, 2), "source": np.zeros(40)}
    for k in range(40):
        p = {name: values[k] for name, values in family.items()}
        sol = monotone_family.solve(p)
        u = np.array([sol.y0, sol(sol.t[-1])]) / p["size"]
        slopes = (p["flux"] - p["leak"] * u) * [-1, 1]
        potential = p["k"] * monotone_family.REACTIONS[p["reaction"]][1](u)
        close(np.diff(slopes**2 / 2), np.diff(potential), atol=1e-6 * abs(potential).max())


def test_the_tolerance_that_a_message_offers_can_be_had():
    def solve(rtol):
        return jf.solve_bvp(
            lambda t, y: 10 ** (20 * y), 2, (0, 1), (1, 0), method=jf.Adaptive(rtol)
        )

    with pytest.warns(jf.ConvergenceWarning, match="It lies at t0"):
        message = solve(1e-8).message
    assert "t0 = 0" not in message
    assert "x64" not in message
    rtol = float(re.search(r"rtol=(\S+) can be had", message)[1])
    assert rtol <= 1e-4
    sol = solve(rtol)
    close(sol(0.5), -0.0252651095488, atol=rtol)
    close(sol.dy0, -2083973324.933, rtol=rtol)


def test_a_dead_core_fails_soon_and_blames_no_rounding():
    def solve(p):
        problem = (lambda t, u: p * jnp.sqrt(jnp.maximum(u, 0))), 2, (0, 1), (jf.Neumann(0), 1)
        return jf.solve_bvp(
            *problem, method=jf.Adaptive(max_panels=2048), shooting=jf.GlobalNewton()
        )

    with pytest.warns(jf.ConvergenceWarning):
        touching = solve(12.0)
    assert touching.shots < 150  # cuts that chase the noise of the root would go on
    close(touching.y, touching.t**4, atol=touching.error)
    with pytest.warns(jf.ConvergenceWarning, match="stalled before it converged.*not smooth"):
        solve(48.0)


@pytest.mark.slow
def test_global_newton_goes_on_until_it_meets_a_tol_far_below_rtol():
    def bc(ya, dya, yb, dyb):
        return ya - 1, jnp.exp(yb) - 9

    options = {"method": jf.Adaptive(1e-3), "shooting": jf.GlobalNewton(), "tol": 1e-12}
    close(jf.solve_bvp(lambda t, y: y**3, 1.5, (0, 1), bc, **options)(1), np.log(9), atol=2e-13)


@pytest.mark.slow
def test_a_slope_over_a_long_span_is_no_resonance_from_a_guess_of_zero():
    options = {"method": jf.Adaptive(), "shooting": jf.GlobalNewton(), "guess": lambda t: 0 * t}
    sol = jf.solve_bvp(lambda t, y: 0 * y, np.float32(2), (0, 1e5), (0, jf.Neumann(1)), **options)
    close(sol.y[-1], 1e5, rtol=1e-4)
