"""Components of order 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, linear_solution
from scipy import integrate, optimize

import jaxfrac as jf

TIMES = np.array([0, 1e-9, 0.2, 0.499, 0.501, 1.5, 2])


def constrained(alpha, parts, guess):
    """D^alpha y = -z, and a sum of these `parts` vanishes."""

    def f(t, state):
        y, z = state["y"], state["z"]
        terms = jnp.array([1, t > 0.5, y, z, z**2, z**3])
        return {"y": -z, "z": z + jnp.dot(np.array(parts, float), terms)}

    method = jf.Spectral(1e-10, breaks=[0.5])
    return jf.solve_ivp(f, {"y": alpha, "z": 0}, (0, 2), {"y": 1.0, "z": guess}, method=method)


@pytest.mark.slow
def test_a_cubic_constraint_with_a_jump_agrees_with_scipy():
    def root(t, y):
        return optimize.brentq(lambda z: z + z**3 - y - (t > 0.5), -9, 9, xtol=1e-15)

    def march(span, y0):
        rate = lambda t, y: -root(np.mean(span), y[0])  # noqa: E731
        return integrate.solve_ivp(
            rate, span, y0, "DOP853", rtol=1e-13, atol=1e-14, dense_output=True
        )

    early = march((0, 0.5), [1.0])
    late = march((0.5, 2), early.y[:, -1])
    y = [(late if t > 0.5 else early).sol(t)[0] for t in TIMES]
    z = list(map(root, TIMES, y))
    sol = constrained(1, [0, -1, -1, 1, 0, 1], 5.0).check()
    close(sol(TIMES)["y"], y, atol=1e-10)
    close(sol(TIMES)["z"], z, atol=1e-10)
    close(sol.y0["z"], z[0], atol=1e-10)
    slopes = sol.derivative(1.5)
    close(slopes["y"], -z[-2], atol=1e-9)
    assert np.isnan(slopes["z"])


@pytest.mark.slow
def test_the_guess_chooses_the_root_and_a_fractional_power_is_followed():
    for guess, root in (3.0, 2), (-0.5, -2):
        sol = constrained(0.6, [-4, 0, 0, 0, 1, 0], guess).check()
        close(sol(TIMES)["z"], root, atol=1e-10)
    sol = constrained(0.6, [0, 0, 3, -1, 0, 0], 0.0).check()
    close(sol(TIMES)["z"], 3 * linear_solution(TIMES, 0.6, -3, 1), atol=3e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [[-1, 0, 1, 0, 0, 0], [0] * 6, [1, 0, 0, 0, 1, 0], [-1, 2, 0, 0, 1, 0]],
    ids=["index 2", "no equation", "no root", "a root that ends"],
)
def test_a_constraint_that_does_not_fix_its_component(parts):
    with pytest.warns(jf.ConvergenceWarning, match="cannot be solved for its own component"):
        assert constrained(1, parts, 0.7).status == jf.Status.SINGULAR_CONSTRAINT


@pytest.mark.slow
def test_a_root_is_followed_from_t0_and_jumps_return_after_a_delay():
    """At the later times, the guess of 0 is nearer to other roots."""

    def f(t, y, earlier):
        return jnp.array([y[0] + jnp.sin(y[0] - 6 * t), 1 + 0.9 * earlier[1]])

    options = {"delays": (0.3,), "history": 0.0, "method": jf.Spectral(max_panels=12)}
    sol = jf.solve_ivp(f, 0, (0, 1), [0, 0], **options).check()
    times = np.array([0, 0.29, 0.31, 0.7, 1])
    close(sol(times).T, [6 * times, [1, 1, 1.9, 2.71, 3.439]], atol=1e-8)


def test_a_zero_counts_only_where_it_is_concrete():
    def residuals(orders):
        bc = lambda ya, dya, yb, dyb: (ya[0], yb[1] - 1)  # noqa: E731
        return jf.solve_bvp(lambda t, y: y[::-1], orders, (0, 1), bc).residual

    assert jax.eval_shape(lambda alpha: residuals([alpha, 0]), 1.5).shape == (2,)
    with pytest.raises(ValueError, match="must return 4 residuals"):
        jax.eval_shape(residuals, jnp.array([1.5, 0]))


def swap(t, y):
    return y[::-1]


@pytest.mark.parametrize(
    "call",
    [
        lambda: jf.solve_bvp(swap, [1.5, 0], (0, 1), (0, 1)),
        lambda: jf.solve_bvp(swap, [0.5, 0], (0, 1), lambda ya, yb: ya - yb),
        lambda: jf.solve_bvp(swap, [0.5, 0], (0, 1), jf.Conditions(lambda y: y(0.5))),
        lambda: jf.solve_bvp(lambda t, y: t, 0, (0, 1), lambda ya, yb: ()),
        lambda: jf.solve_tvp(swap, [0.5, 0], (0, 1), [1, 1]),
        lambda: jf.solve_ivp(swap, [1.5, 0], (0, 1), [1, 1], [1, 1]),
    ],
)
def test_a_condition_on_it_is_refused(call):
    with pytest.raises(ValueError, match="of order 0 takes no condition"):
        call()


def test_what_cannot_serve_it_is_refused():
    with pytest.raises(ValueError, match=r"BDF2 cannot serve a call with an order of 0.*Spectral"):
        jf.solve_ivp(swap, [0.5, 0], (0, 1), [1, 1], method=jf.BDF2(8))
    with pytest.raises(ValueError, match="an order of 0 cannot join one that varies"):
        jf.solve_ivp(swap, lambda t: [0.5 + 0.1 * t, 0], (0, 1), [1, 1])
    with pytest.raises(ValueError, match="0 < alpha <= 1"):
        jf.find_solutions(lambda t, y: y, 0, (0, 1), 1, (0, 1))
