"""A user's program, written against releases 0.1.0 to 0.3.0. Never edit it to make it pass.

It names every argument of their interfaces and reads every field of their results. The
equation is D^alpha y = c, whose solution is y0 + dy0 t + c t^alpha / Gamma(alpha + 1).
"""

import inspect
import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

TRAPEZOID = jf.Trapezoid(steps=1)
COMMON = {"t_span": (0, 1), "args": (2.0,), "lower_orders": (0.5,), "estimate_error": True}
SEARCH = {"method": TRAPEZOID, "tol": 1e-10, "max_shots": 8}


def f(t, y, half_derivative, c):
    return c


def read_solution(sol, y0, dy0, alpha):
    assert isinstance(sol, jf.Solution)
    assert sol.check() is sol
    assert sol.success
    assert sol.status == jf.Status.SUCCESS
    assert "succeeded" in sol.message
    assert "SUCCESS" in repr(sol)
    assert_allclose([sol.t[0], sol.t[-1], sol.y0, sol.dy0], [0, 1, y0, dy0], atol=1e-9)
    t = np.append(sol.t, 0.3)
    exact = y0 + dy0 * t + 2 * t**alpha / math.gamma(alpha + 1)
    assert_allclose(np.append(sol.y, sol(t=0.3)), exact, atol=1e-9)


def read_search(sol):
    assert isinstance(sol, jf.ShootingSolution)
    assert 1 <= sol.shots <= 8
    assert abs(sol.residual).max() <= 1e-10
    assert len(sol.guesses) == len(sol.residuals) == 8


@pytest.mark.parametrize(
    "method",
    [
        jf.BDF2(steps=1),
        jf.ABM(steps=1, corrections=2),
        jf.Collocation(panels=1, degree=2, graded=0, ratio=0.5),
    ],
    ids=["BDF2", "ABM", "Collocation"],
)
def test_an_initial_value_problem(method):
    options = COMMON | {"estimate_error": False}
    sol = jf.solve_ivp(f=f, alpha=2, y0=1, dy0=3, method=method, **options)
    read_solution(sol, 1, 3, 2)
    assert sol.error is None


def test_a_boundary_value_problem():
    bc = jf.Robin(a=1, b=1, value=4), jf.Neumann(value=5)
    sol = jf.solve_bvp(f=f, alpha=2, bc=bc, shooting=jf.Secant(), guess=0, **COMMON, **SEARCH)
    read_solution(sol, 1, 3, 2)
    read_search(sol)
    assert sol.error < 1e-9
    assert sol.truncated is None

    ax = plt.subplots()[1]
    assert jf.plot.solution(sol=sol, ax=ax, color="red") is ax
    assert jf.plot.residuals(sols={"secant": sol}, ax=ax) is ax
    assert jf.plot.shooting_map(residual=abs, search=(0, 2), roots=sol, ax=ax, samples=4) is ax
    plt.close("all")


def test_conditions_as_a_function():
    def bc(ya, dya, yb, dyb):
        return ya - 1, dyb - 5

    sol = jf.solve_bvp(lambda t, y: 2, 2, (0, 1), bc, guess=(0, 0), **SEARCH)
    read_solution(sol, 1, 3, 2)
    assert sol.guesses.shape == (8, 2)


def test_a_terminal_value_problem():
    options = COMMON | SEARCH | {"estimate_error": False}
    sol = jf.solve_tvp(f=f, alpha=1, y_end=3, shooting=jf.Newton(), guess=0, **options)
    read_solution(sol, 1, 0, 1)
    read_search(sol)


@pytest.mark.slow
def test_all_solutions():
    sols = jf.find_solutions(
        f=f,
        alpha=2,
        bc=(jf.Dirichlet(value=1), 5),
        search=(0, 7),
        max_solutions=2,
        samples=4,
        shooting=jf.Secant(),
        **COMMON | SEARCH | {"estimate_error": False},
    )
    assert sols.status.tolist() == [jf.Status.SUCCESS, jf.Status.NO_SOLUTION]
    assert not sols.truncated.any()
    read_solution(sols[sols.success][0], 1, 3, 2)
    read_search(sols[0])


def test_a_sweep_and_a_failure():
    def solve(c):
        return jf.solve_ivp(lambda t, y, c: c, 2, (0, 1), 1, 3, args=(c,), method=TRAPEZOID)

    sols = jf.sweep(
        solve, np.array([2, np.nan]), chunk_size=2, devices=jax.devices(), progress=True
    )
    read_solution(sols[0], 1, 3, 2)
    with pytest.raises(jf.ConvergenceError):
        sols.check()
    with pytest.warns(jf.ConvergenceWarning):
        assert solve(np.nan).status == jf.Status.NON_FINITE


def test_the_closed_forms():
    assert_allclose(jf.mittag_leffler(z=1.0, alpha=1, beta=2), math.e - 1)
    assert_allclose(jf.uniqueness_horizon(alpha=2, dfdy_min=-1), math.pi)
    lower, upper = jf.separation_bounds(t=1, alpha=2, dfdy_min=-1, dfdy_max=1)
    assert_allclose([lower, upper], [math.sin(1), math.sinh(1)])


def test_the_defaults_and_the_numbers_of_the_statuses():
    assert (jf.BDF2(), jf.Trapezoid(), jf.ABM()) == (
        jf.BDF2(1024),
        jf.Trapezoid(1024),
        jf.ABM(1024, 1),
    )
    assert jf.Collocation() == jf.Collocation(8, 16, None, 0.35)
    names = ["SUCCESS", "INVALID_INPUT", "NON_FINITE", "STEP_FAILED", "STALLED", "MAX_SHOTS"]
    assert [jf.Status[name] for name in [*names, "NO_SOLUTION"]] == list(range(7))


# What release 0.2.0 added.

ADAPTIVE = jf.Adaptive(rtol=1e-10, atol=1e-12, max_panels=32, breaks=(0.5,))
PANELS = jf.Collocation(panels=1, degree=3, graded=0)


def read_calculus(sol):
    """Of y = 1 + 3 t + t^2."""
    assert_allclose([sol.derivative(t=1), sol.derivative(1, order=2)], [5, 2], atol=1e-9)
    assert_allclose([sol.integral(t=1), sol.integral(1, order=2)], [17 / 6, 13 / 12], atol=1e-9)


@pytest.mark.slow
def test_an_initial_value_problem_to_a_tolerance():
    sol = jf.solve_ivp(f=f, alpha=2, y0=1, dy0=3, higher=(), method=ADAPTIVE, **COMMON)
    read_solution(sol, 1, 3, 2)
    read_calculus(sol)
    assert sol.error < 1e-9
    assert 2 <= sol.panels <= 32


@pytest.mark.slow
@pytest.mark.parametrize("rule", [None, jf.Secant(), jf.Newton(), jf.GlobalNewton()], ids=str)
def test_a_boundary_value_problem_to_a_tolerance(rule):
    sol = jf.solve_bvp(f, 2, bc=(1, 5), shooting=rule, **COMMON | SEARCH | {"method": ADAPTIVE})
    read_solution(sol, 1, 3, 2)
    read_search(sol)
    read_calculus(sol)
    assert sol.unknowns is None


@pytest.mark.slow
def test_a_terminal_value_and_all_solutions_to_a_tolerance():
    options = COMMON | SEARCH | {"method": ADAPTIVE}
    read_solution(jf.solve_tvp(f, 1, y_end=3, guess=lambda t: 3 * t, **options), 1, 0, 1)
    sols = jf.find_solutions(f, 2, bc=(1, 5), search=(0, 7), samples=4, **options)
    read_solution(sols[0], 1, 3, 2)


@pytest.mark.slow
def test_conditions_on_the_whole_solution_with_an_unknown():
    def residuals(y, c):
        return y(t=0) - 1, y.derivative(t=0, order=1) - 3, y.integral(t=1, order=1) - 17 / 6

    bc = jf.Conditions(function=residuals)
    assert bc.function is residuals
    options = {"unknowns": 1.0, "method": PANELS, "shooting": jf.GlobalNewton()}
    sol = jf.solve_bvp(lambda t, y, c: c, 2, (0, 1), bc, guess=lambda t: 1 + t, **options)
    read_solution(sol, 1, 3, 2)
    read_calculus(sol)
    assert_allclose(sol.unknowns, 2)
    assert sol.panels is None


@pytest.mark.slow
def test_an_earlier_solution_as_the_guess():
    problem = lambda t, y: 2, 2, (0, 1), (1, 5)
    sol = jf.solve_bvp(*problem, method=TRAPEZOID, shooting=None)
    assert jf.solve_bvp(*problem, method=TRAPEZOID, guess=sol).shots == 1


@pytest.mark.slow
def test_higher_orders_and_a_structured_complex_state():
    def rates(t, y):
        return {"a": 24.0, "b": 24j}

    y0 = {"a": 1.0, "b": 1j}
    sol = jf.solve_ivp(rates, 4, (0, 1), y0, 0, higher=(2, 6), method=TRAPEZOID)
    assert_allclose([sol.y["a"][-1], sol(1)["b"]], [4, 2 + 2j])
    assert_allclose(jf.mittag_leffler(1.0, 4), (math.cos(1) + math.cosh(1)) / 2)


@pytest.mark.slow
def test_a_comparison_of_rules():
    def solve(rule, end):
        return jf.solve_bvp(lambda t, y: 2, 2, (0, 1), (1, end), method=TRAPEZOID, shooting=rule)

    found = jf.compare_rules(solve, np.array([5.0]), rules=[jf.Secant()])
    assert isinstance(found, jf.RuleComparison)
    columns = ["failed", "mean shots", "most shots", "marches", "order", "alone (ms)"]
    assert list(found.figures["Secant"]) == [*columns, "in a batch (ms)", "first call (s)"]
    assert found.shots["Secant"].tolist() == [len(found.residuals["Secant"])]
    assert "| Secant | 0 |" in str(found)
    axes = plt.subplots(1, 3)[1]
    assert jf.plot.comparison(found=found, axes=axes) is axes
    plt.close("all")


def test_the_newer_defaults_and_statuses():
    usual = jf.Adaptive()
    assert (usual.rtol, usual.atol, usual.max_panels, usual.breaks) == (None, None, None, ())
    assert jf.Adaptive(1e-10, 1e-12, 32, [0.5]) == ADAPTIVE
    assert inspect.signature(jf.solve_bvp).parameters["method"].default == jf.BDF2()
    names = ["TOO_MANY_PANELS", "BLOW_UP", "SINGULARITY", "ERROR_GROWTH", "ILL_CONDITIONED"]
    assert [jf.Status[name] for name in names] == list(range(7, 12))
    assert issubclass(jf.AccuracyWarning, RuntimeWarning)


# What release 0.3.0 added.

HALF = 2 / math.gamma(1.5)  # D^0.5 y = 2 from zero gives HALF * sqrt(t)
CAPUTO = {"kind": jf.Caputo(), "jac_sparsity": None}


def two(t, y):
    return 2.0


@pytest.mark.slow
def test_the_whole_span_at_once():
    method = jf.Spectral(rtol=1e-10, atol=1e-12, panels=2, resolution=0.01)
    sol = jf.solve_bvp(f, 2, bc=(1, 5), **COMMON | SEARCH | CAPUTO | {"method": method})
    read_solution(sol, 1, 3, 2)
    read_search(sol)
    read_calculus(sol)
    assert sol.error < 1e-9
    assert sol.panels >= 2
    assert (sol.events, sol.event_times) == (None, None)


@pytest.mark.slow
def test_a_variable_order_a_delay_and_an_event(capsys):
    def condition(t, y):
        return y - 0.75

    event = jf.Event(condition=condition, direction=1, reset=lambda t, y: 0.0, max_events=3)
    sol = jf.solve_ivp(
        lambda t, y, past: past,
        lambda t: 1.0,
        (0, 1),
        0.0,
        method=jf.Adaptive(resolution=0.01),
        kind=jf.Caputo(),
        delays=(1.5,),
        history=lambda t: 2.0,
        event=event,
        jac_sparsity=np.ones((1, 1), bool),
        progress=True,
    )
    assert_allclose([sol.events, *sol.event_times, sol(0.5)], [2, 0.375, 0.75, 0.25])
    assert (event.condition, event.direction, event.max_events) == (condition, 1, 3)
    assert event.reset(0, 1) == 0
    assert capsys.readouterr().err


@pytest.mark.slow
def test_the_kinds_that_change_the_equation():
    for kind in jf.RiemannLiouville(), jf.Hilfer(beta=0.5):
        sol = jf.solve_ivp(two, 0.5, (0, 1), 0.0, kind=kind)
        assert_allclose([sol(1), sol.derivative(1, 0.5)], [HALF, 2], rtol=1e-6)
    sol = jf.solve_ivp(two, 0.5, (0, 1), 0.0, kind=jf.Tempered(rate=1))
    assert_allclose(sol(1), 2 * math.erf(1))


@pytest.mark.slow
def test_another_variable_in_each_solver():
    span, options = (1, math.e), {"method": TRAPEZOID, "kind": jf.Hadamard()}
    assert_allclose(jf.solve_bvp(two, 2, span, (1, 5), **options).dy0, 3)
    assert_allclose(jf.find_solutions(two, 2, span, (1, 5), (0, 7), samples=4, **options).dy0[0], 3)
    options["kind"] = jf.WithRespectTo(psi=jnp.log)
    assert_allclose(jf.solve_tvp(two, 1, span, 3, jac_sparsity=None, **options).y0, 1)


def test_conditions_in_the_form_of_scipy():
    options = {"method": PANELS, "jac_sparsity": np.ones((1, 1), bool), "max_shots": 8}
    sol = jf.solve_bvp(two, 1, (0, 1), lambda ya, yb: ya + yb - 4, guess=0.0, **options)
    read_solution(sol, 1, 0, 1)
    assert sol.guesses.shape == (8,)


def test_derivatives_and_integrals_of_functions_and_samples():
    options = {"t": 2.0, "order": 0.5, "t0": 1, "kind": jf.Caputo(), "panels": 4}
    assert_allclose(jf.derivative(y=lambda t: 2 * t, **options), HALF)
    assert_allclose(jf.integral(y=lambda t: 2.0, **options), HALF)
    t = np.linspace(0, 1, 5)
    assert_allclose(jf.derivative(2 * t, t, lambda t: 0.5), HALF * np.sqrt(t))


def test_the_newest_defaults_and_statuses():
    usual, event = jf.Spectral(), jf.Event(max)
    assert (usual.rtol, usual.atol, usual.panels, usual.resolution) == (None, None, None, None)
    assert jf.Spectral(1e-6, 1e-9, 8, 0.01) == jf.Spectral(1e-6, 1e-9, panels=8, resolution=0.01)
    assert (jf.Adaptive().resolution, jf.Adaptive(None, None, None, (), 0.01).resolution) == (
        None,
        0.01,
    )
    assert (event.direction, event.reset, event.max_events) == (0, None, 64)
    assert jf.Event(max, -1, min, 3) == jf.Event(max, direction=-1, reset=min, max_events=3)
    assert (jf.Hilfer(0.5).beta, jf.Tempered(2).rate, jf.WithRespectTo(abs).psi) == (0.5, 2, abs)
    names = ["UNRESOLVED", "NOT_MILD", "ROUGH_DERIVATIVE", "TOO_MANY_EVENTS", "EVENTS_PILE_UP"]
    assert [jf.Status[name] for name in names] == list(range(12, 17))
    assert tuple(map(int, jf.__version__.split(".")[:2])) >= (0, 3)
