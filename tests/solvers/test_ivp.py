import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import PAPER_SLOPE, close, linear, linear_solution, name, order, paper_f
from scipy.integrate import solve_ivp as scipy_ivp
from scipy.special import gamma

import jaxfrac as jf


@pytest.mark.parametrize(
    ("method", "garrappa"), [(jf.BDF2(290), 1.14496840820778), (jf.ABM(290), 1.14499481126057)]
)
def test_garrappas_values(method, garrappa):
    sol = jf.solve_ivp(paper_f, 1.55, (0, 2.9), 1, PAPER_SLOPE, args=(1.3,), method=method)
    close(sol.y[-1], garrappa, atol=1e-12)


@pytest.mark.slow
# Error norms published by Khalighi and others, JuliaTurkuDataScience/2022_Khalighi_Benchmark.
@pytest.mark.parametrize(
    ("method", "norm"),
    [
        (jf.Trapezoid(40), 0.158276091),
        (jf.Trapezoid(160), 0.0318715216),
        (jf.Trapezoid(1280), 0.00236374569),
        (jf.ABM(40), 0.249865),
        (jf.ABM(160), 0.0296493),
        (jf.ABM(1280), 0.00130025),
    ],
)
def test_published_error_norms(method, norm):
    is_abm = isinstance(method, jf.ABM)
    alpha, rate, end, dy0 = (1.9, -4.0, 10, 1) if is_abm else (0.8, -10.0, 5, 0)
    sol = jf.solve_ivp(linear, alpha, (0, end), 1, dy0, args=(rate,), method=method)
    exact = linear_solution(np.asarray(sol.t), alpha, rate, 1, dy0)
    close(np.linalg.norm(sol.y - exact), norm, atol=2e-7 if is_abm else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jf.BDF2, jf.ABM, jf.Trapezoid])
def test_order_of_convergence(kind):
    for alpha in (0.5, 0.8, 1.0, 1.5, 2.0):
        dy0 = 0.5 * (alpha > 1)
        ends = [
            jf.solve_ivp(linear, alpha, (0, 2), 1, dy0, args=(-1.0,), method=kind(steps)).y[-1]
            for steps in (160, 1280)
        ]
        errors = np.array(ends) - linear_solution(2.0, alpha, -1, 1, dy0)
        close(order(*errors, refinement=8), 2 if kind is jf.BDF2 else min(2, 1 + alpha), atol=0.12)


@pytest.mark.slow
def test_bdf2_at_every_order_in_one_batch():
    awkward = [
        0.4999999,
        0.5000001,
        0.9999999,
        1.0000001,
        0.3233,
        0.3234,
        0.48499,
        0.96999,
        0.97001,
    ]
    alphas = np.r_[np.linspace(0.05, 2, 196), awkward]
    sols = jax.vmap(lambda a: jf.solve_ivp(linear, a, (0, 1), 1, 0, args=(-1.0,)))(alphas)
    assert sols.success.all()
    close(sols.y[:, -1], linear_solution(1.0, alphas, -1, 1), atol=4e-7)


def test_bdf2_in_float32_on_a_long_span():
    for alpha in (0.4, 1.5, 1.8):
        sol = jf.solve_ivp(
            linear, np.float32(alpha), (0, 1000), 1, 0, args=(-1.0,), method=jf.BDF2()
        )
        close(sol.y[-1], linear_solution(1000.0, alpha, -1, 1), atol=2e-4)


def test_collocation_is_accurate_at_any_time():
    times = np.r_[np.geomspace(1e-3, 3, 25), np.linspace(0.1, 2.9, 15)]
    for alpha in (0.1, 0.3, 0.45, 0.7, 1.0, 1.2, 1.6, 2.0):
        sol = jf.solve_ivp(linear, alpha, (0, 3), 1, 0, args=(-1.0,), method=jf.Collocation())
        close(sol(times), linear_solution(times, alpha, -1, 1), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.BDF2(1), jf.BDF2(3), jf.BDF2(5), jf.Trapezoid(1), jf.ABM(1)])
def test_few_steps_integrate_a_straight_line_exactly(method):
    sol = jf.solve_ivp(lambda t, y: 2 - t, 0.3, (0, 2), 1, method=method)
    t = np.asarray(sol.t)
    assert t.shape == (method.steps + 1,)
    close(sol.y, 1 + 2 * t**0.3 / gamma(1.3) - t**1.3 / gamma(2.3), atol=1e-12)


@pytest.mark.slow
def test_more_corrections_approach_the_trapezoidal_rule():
    def solve(method):
        return jf.solve_ivp(linear, 0.8, (0, 1), 1, args=(-1.0,), method=method).y

    close(solve(jf.ABM(40, corrections=12)), solve(jf.Trapezoid(40)), atol=1e-14)


@pytest.mark.slow
def test_f_is_never_evaluated_beyond_the_span():
    seen = []

    def f(t, y):
        jax.debug.callback(lambda t: seen.append(float(t)), t)
        return -y

    sol = jf.solve_ivp(f, 0.7, (0.1, 0.7), 1, method=jf.BDF2(53))
    jax.effects_barrier()
    assert (min(seen), max(seen)) == (0.1, 0.7) == (sol.t[0], sol.t[-1])


@pytest.mark.slow
def test_matrix_state_against_scipy():
    def f(t, y):
        return jnp.cos(t) * y.T - y @ y

    y0 = [[1, 0.5], [0, 2]]
    sol = jf.solve_ivp(f, 1, (1, 3), y0, method=jf.Collocation())
    flat = scipy_ivp(
        lambda t, y: np.cos(t) * y[[0, 2, 1, 3]] - (y.reshape(2, 2) @ y.reshape(2, 2)).ravel(),
        (1, 3), np.ravel(y0), "DOP853", rtol=1e-13, atol=1e-13,
    )  # fmt: skip
    assert sol.y.shape == (len(sol.t), 2, 2)
    close(sol(3).ravel(), flat.y[:, -1], atol=1e-11)


def stiff(t, y, alpha, factor, rate):
    """Pulls y hard, and not linearly, onto 1 + t^2."""
    gap = y - 1 - t**2
    return factor * t ** (2 - alpha) - rate * jnp.sinh(gap)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.BDF2(160), jf.Trapezoid(160), jf.Collocation()], ids=name)
def test_stiff_problems(method):
    cases = [(0.3, 1e9), (0.9, 1e6)] + [(1.5, 1e7)] * (not isinstance(method, jf.Trapezoid))
    for alpha, rate in cases:
        args = alpha, 2 / gamma(3 - alpha), rate
        sol = jf.solve_ivp(stiff, alpha, (0, 1), 1, 0, args=args, method=method)
        close(sol.y, 1 + sol.t**2, atol=1e-7)


@pytest.mark.slow
def test_stiff_initial_layer():
    for alpha in (0.2, 0.7, 1.3):
        sol = jf.solve_ivp(linear, alpha, (0, 1), 1, 0, args=(-1e6,), method=jf.Collocation())
        close(sol(1), linear_solution(1.0, alpha, -1e6, 1), atol=1e-9)
        damped = jf.solve_ivp(linear, alpha, (0, 1), 1, 0, args=(-1e6,), method=jf.BDF2(1280))
        close(damped(1), linear_solution(1.0, alpha, -1e6, 1), atol=2e-5)


@pytest.mark.parametrize(
    ("method", "alpha", "rate"),
    [
        (jf.ABM(160), 1.0, -330.0),
        (jf.Trapezoid(160), 1.5, -3e4),
        (jf.Trapezoid(160), 1.0, -1e8),
        (jf.Collocation(), 1.9, -1e6),
        (jf.BDF2(160), 1.0, 1000.0),
        (jf.Collocation(), 1.0, 500.0),
    ],
)
def test_instability_or_unresolved_growth_is_no_success(method, alpha, rate):
    with pytest.warns(jf.ConvergenceWarning, match="more steps or panels"):
        sol = jf.solve_ivp(linear, alpha, (0, 1), 1, 0, args=(rate,), method=method)
    assert sol.status == jf.Status.STEP_FAILED


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_spurious_root_after_a_blow_up_is_no_success(shape):
    # y' = y^3 blows up at t = 1/2, after which each implicit step still has one real root.
    with pytest.warns(jf.ConvergenceWarning):
        sol = jf.solve_ivp(lambda t, y: y**3, 1, (0, 1), np.ones(shape), method=jf.BDF2(200))
    assert sol.status == jf.Status.STEP_FAILED
    close(sol.y[50], 2**0.5, atol=1e-3)
    assert np.isfinite(sol.y[:90]).all()
    assert np.isnan(sol.y[101:]).all()


def test_dense_output_keeps_the_accuracy_of_the_steps():
    for alpha, dy0 in [(0.5, 0), (1.3, 1)]:
        sol = jf.solve_ivp(linear, alpha, (0, 1), 1, dy0, args=(-1.0,), method=jf.BDF2(160))
        t = np.asarray(sol.t)
        close(sol(t), sol.y, atol=1e-14)
        on_grid = np.abs(sol.y - linear_solution(t, alpha, -1, 1, dy0)).max()
        between = (t[1:] + t[:-1]) / 2
        exact = linear_solution(between, alpha, -1, 1, dy0)
        # Below order 1 the first cells hold powers of t that the grid values do not determine.
        rough = 3 if alpha < 1 else 0
        close(sol(between[rough:]), exact[rough:], atol=1.5 * on_grid)
        close(sol(between[0]), exact[0], atol=abs(sol.y[:2].mean() - exact[0]) / 10)
