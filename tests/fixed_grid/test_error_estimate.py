import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import PAPER_SLOPE, close, linear_solution, name, paper
from scipy.special import gamma

import jaxfrac as jf

# alpha, rate, and a forcing (t - onset)_+^power with its weight in f and in the solution.
RELAXATIONS = [
    (a, rate, 0, 0, 0, 0) for a in (0.1, 0.2, 0.5, 0.9, 1.2, 1.7) for rate in (-1, -4, 0.7)
]
TOO_COARSE = [(a, rate, 0, 0, 0, 0) for a, rate in [(1.9, -200), (2, -300), (1.6, -60), (1, 8)]]
FORCED = [
    (a, 0, onset, power, 2, 2 * gamma(power + 1) / gamma(a + power + 1))
    for a in (0.3, 0.8, 1.5)
    for onset, power in [(0, 0.2), (0.37, 1), (0.61, 1), (0.29, 0.5)]
]
CASES = np.array(RELAXATIONS + TOO_COARSE + FORCED, float)


def forced_solution(t, alpha, onset, power, _, height):
    return 1 + height * ramp(t - onset, alpha + power)


def ramp(x, power):
    return jnp.maximum(x, 0) ** power


def f(t, y, case):
    alpha, rate, onset, power, weight, _ = case
    pull = forced_solution(t, alpha, *case[2:]) - y
    return rate * y + weight * (ramp(t - onset, power) + pull)


@pytest.mark.parametrize(
    "method",
    [jf.BDF2(60), jf.ABM(120), jf.Trapezoid(60), jf.Collocation(4, 6, graded=6)],
    ids=name,
)
@pytest.mark.slow
def test_estimates_on_34_known_solutions(method):
    def solve(case):
        return jf.solve_ivp(
            f, case[0], (0, 1), 1, 0, args=(case,), method=method, estimate_error=True
        )

    sols = jax.vmap(solve)(CASES)
    t, (alpha, rate, *forcing) = np.asarray(sols.t), CASES.T[..., None]
    z = rate * t**alpha
    exact = np.where(rate, jf.mittag_leffler(z, alpha), forced_solution(t, alpha, *forcing))
    close(exact[0, -1], linear_solution(1.0, 0.1, -1, 1), atol=1e-14)
    true_error = np.abs(sols.y - exact).max(axis=1)
    counted = np.asarray(sols.success) & (true_error > 1e-13)
    ratio = (sols.error / true_error)[counted]
    assert counted.sum() >= 30
    assert ((ratio > 1 / 5) & (ratio < 5)).mean() >= 0.9
    assert ratio.min() > 1 / 10
    assert np.isinf(sols.error[~sols.success]).all()


@pytest.mark.slow
def test_the_estimate_includes_the_boundary_residual_and_the_grid():
    truth = paper(method=jf.Collocation(), tol=1e-13)
    close(truth.dy0, PAPER_SLOPE, atol=1e-12)
    assert truth.error is None
    for method in (jf.BDF2(290), jf.Collocation(3, 8)):
        for tol in (1e-2, 1e-4, 1e-10):
            sol = paper(method=method, tol=tol, estimate_error=True)
            in_y, in_slope = np.abs(sol.y - truth(sol.t)).max(), 2.9 * abs(sol.dy0 - truth.dy0)
            close(sol.error, max(in_y, in_slope), rtol=0.2)
