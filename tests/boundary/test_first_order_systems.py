"""SciPy's form, bc(ya, yb), at orders up to 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, mittag_leffler
from scipy.optimize import brentq

import jaxfrac as jf


@pytest.mark.slow
def test_both_of_bratus_solutions():
    method = jf.Adaptive(1e-9)

    def solve(guess):
        def f(t, y):
            return jnp.array([y[1], -jnp.exp(y[0])])

        return jf.solve_bvp(f, 1, (0, 1), lambda ya, yb: (ya[0], yb[0]), guess=guess, method=method)

    for height, bracket in (0, (0, 4)), (16, (4, 20)):
        theta = brentq(lambda x: x - 2**0.5 * np.cosh(x / 4), *bracket, xtol=1e-14)
        sol = solve(lambda t, h=float(height): h * jnp.array([t * (1 - t), 1 - 2 * t]))
        close(sol.y0, [0, theta * np.tanh(theta / 4)], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jf.Collocation(), jf.Adaptive(1e-10)], ids=["Collocation", "Adaptive"]
)
def test_a_sturm_liouville_eigenvalue(method):
    def f(t, y, lam):  # (t^2 y')' = -lam y
        return jnp.array([y[1] / t**2, -lam * y[0]])

    def bc(ya, yb, lam):
        return ya[0], ya[1] - 1, yb[0]

    sol = jf.solve_bvp(f, 1, (1, np.e), bc, guess=[0, 1], unknowns=9.0, method=method)
    close(sol.unknowns, np.pi**2 + 1 / 4, rtol=1e-9)
    close(sol.guesses[0], [0, 1])


def rotation(alpha, method):
    """y[0] + i y[1] is a multiple of E(i t^alpha). The conditions couple both ends."""

    def bc(ya, yb, total=1.0):
        return ya[0] + yb[0] - total, yb[1]

    f = lambda t, y: jnp.array([-y[1], y[0]])  # noqa: E731
    return jf.solve_bvp(f, alpha, (0, 1), bc, guess=np.zeros(2), method=method).y0


def rotation_exactly(alpha):
    real, imaginary = mittag_leffler(-1, 2 * alpha), mittag_leffler(-1, 2 * alpha, alpha + 1)
    return np.linalg.solve([[1 + real, -imaginary], [imaginary, real]], [1, 0])


@pytest.mark.slow
def test_a_fractional_system():
    close(rotation(0.8, jf.Adaptive(1e-10)), rotation_exactly(0.8), atol=1e-10)


@pytest.mark.slow
def test_traced_orders_and_their_derivative():
    program = jax.vmap(jax.value_and_grad(lambda alpha: rotation(alpha, jf.Collocation())[0]))
    values, slopes = jax.jit(program)(np.array([0.8, 1.5]))
    difference = (rotation_exactly(0.8 + 1e-5) - rotation_exactly(0.8 - 1e-5))[0] / 2e-5
    close([values[0], slopes[0]], [rotation_exactly(0.8)[0], difference], atol=1e-7)
    assert slopes[1] == 0  # that order is invalid


@pytest.mark.parametrize(
    ("alpha", "bc", "guess", "error", "message"),
    [
        (1.5, lambda ya, yb: (ya, yb), None, TypeError, r"bc\(ya, yb\) at orders up to 1"),
        (1, lambda ya, dya, yb, dyb: (ya, yb), None, TypeError, r"bc\(ya, yb\) at orders up to 1"),
        ([1, 1.5], lambda ya, yb: ya, None, ValueError, "use jaxfrac.Conditions"),
        (1, lambda ya, yb: (ya[0], yb[0]), None, ValueError, "guess=y0, its value at t0"),
        (1, lambda ya, yb: ya[0], [0, 0], ValueError, "2 residuals, one for each component"),
        (
            1,
            jf.Conditions(lambda y: y(0)[2]),
            [0, 0, 1.2],
            ValueError,
            r"write guess=\(\[0, 0, 1.2\],\)",
        ),
        (
            1,
            jf.Conditions(lambda y: [*y(0)]),
            [0, 0, 1.2],
            TypeError,
            r"write guess=\(\[0, 0, 1.2\],\)",
        ),
        (1, jf.Conditions(lambda y: y(0)), np.zeros(6), ValueError, r"write guess=\("),
    ],
)
def test_mistakes_get_advice_that_helps(alpha, bc, guess, error, message):
    with pytest.raises(error, match=message):
        jf.solve_bvp(lambda t, y: y, alpha, (0, 1), bc, guess=guess)


@pytest.mark.slow
def test_real_unknowns_of_a_complex_problem_become_complex():
    def bc(ya, yb, rate):
        return ya - 1, yb - np.exp(0.5 + 1j)

    options = {"guess": 1 + 0j, "unknowns": 1.0, "method": jf.Collocation(2, 12, graded=0)}
    sol = jf.solve_bvp(lambda t, y, rate: rate * y, 1, (0, 1), bc, **options)
    close(sol.unknowns, 0.5 + 1j, atol=1e-11)
