"""`Spectral(adapt=True)`: what the shared mesh does not solve gets a mesh that moves."""

import pickle
import re

import cash
import host_waits
import jax
import jax.numpy as jnp
import known_family
import numpy as np
import pytest
from jax import lax
from problems import close, linear, mittag_leffler

import jaxfrac as jf

ADAPT = jf.Spectral(adapt=True)
# One function holds these problems, so that they share a program.
RATES = {
    "linear": lambda t, y, c: c * y,
    "relaxing": lambda t, y, c: c * (1 - y),
    "Troesch": lambda t, y, c: c * jnp.sinh(c * y),
    "Allen-Cahn": lambda t, y, c: (jnp.sin(t) - y + y**3) / c,
    "Bratu": lambda t, y, c: -c * jnp.exp(y),
    "cubic": lambda t, y, c: c * (y**3 - 1),
    "dead core": lambda t, y, c: c * jnp.sqrt(jnp.maximum(y, 0)),
    "pulse": lambda t, y, c: jnp.where(abs(t - c) < 0.0016, 1.0, 0),
}


def value(y):
    return 1.0, 0.0, float(y)


def slope(dy):
    return 0.0, 1.0, float(dy)


@jax.jit
def _solve(index, alpha, c, end, left, right, rtol):
    def f(t, y):
        return lax.switch(index, list(RATES.values()), t, y, c)

    bc = jf.Robin(*left), jf.Robin(*right)
    return jf.solve_bvp(f, alpha, (0, end), bc, method=jf.Spectral(rtol, adapt=True))


def solve(problem, alpha, c, left, right, end=1.0, rtol=1e-9):
    index = list(RATES).index(problem)
    return _solve(index, float(alpha), float(c), float(end), left, right, rtol)


def test_a_layer_at_each_end():
    sol = pickle.loads(pickle.dumps(solve("linear", 1.5, 1e4, value(1), value(2)).check()))
    exact = [0.284554923701086, 0.03711430349651, 1.26707526418634]
    close(sol(np.array([0.01, 0.5, 0.999])), exact, atol=sol.error)
    close(sol.dy0, -464.158883361278, rtol=1e-9)
    close(sol.derivative(0.999, 1.5), 1e4 * exact[2], rtol=1e-8)
    assert sol.error < 2e-9


def test_a_mild_member_keeps_the_shared_mesh():
    sol = solve("linear", 2, 1, value(0), value(1)).check()
    close(sol.y, np.sinh(sol.t) / np.sinh(1), atol=1e-9)
    assert sol.panels == 11


def test_troeschs_problem():
    sol = solve("Troesch", 1.7, 15, value(0), value(1), rtol=1e-8).check()
    close(sol(np.array([0.9, 0.999])), [0.0198823042603, 0.4957046717857], atol=1e-8)


def test_allen_and_cahns_equation_with_no_guess():
    sol = solve("Allen-Cahn", 2, 0.03, value(1), value(-1), end=10).check()
    close([sol.dy0, sol(5)], [-5.2049195364, 1.3132796410], atol=2e-9)


def test_a_dead_core():
    sol = solve("dead core", 2, 12, slope(0), value(1), rtol=1e-6).check()
    close(sol.y, sol.t**4, atol=1e-6)


def test_relaxation_finds_what_no_weakened_problem_fixes():
    sol = solve("cubic", 2, 1e4, slope(0), slope(0.5)).check()
    end = sol(1)
    close([sol.y0, 1e4 * (end**4 / 4 - end + 3 / 4)], [1, 1 / 8], atol=1e-7)


@pytest.mark.parametrize(("alpha", "rate", "dy0"), [(1.1, 1e7, 1), (1.01, 1e6, 1e-5)])
def test_a_layer_at_t0_that_the_far_end_hardly_feels(alpha, rate, dy0):
    sol = solve("relaxing", alpha, rate, slope(dy0), value(1), rtol=1e-4).check()
    close(sol.y0, 1 - dy0 * mittag_leffler(-rate, alpha, 2) / mittag_leffler(-rate, alpha), 0, 1e-4)


@pytest.mark.parametrize(
    ("problem", "status", "remedy"),
    [
        (("Bratu", 2, 4, value(0), value(0)), "STALLED", "may have no solution"),
        (("linear", 2, -(np.pi**2), value(0), value(1)), "ILL_CONDITIONED", "resonance"),
        (("linear", 1.05, 1e8, value(1), value(2)), "ILL_CONDITIONED", "Raise rtol"),
        (("linear", 2, -1e6, value(0), value(1)), "TOO_MANY_PANELS", "Raise max_panels"),
        (("linear", 2, np.nan, value(0), value(1)), "NON_FINITE", "Check args"),
        (("linear", 2.5, 1, value(0), value(1)), "INVALID_INPUT", "out of range"),
    ],
)
def test_a_failure_says_why(problem, status, remedy):
    sol = solve(*problem)
    assert sol.status == jf.Status[status]
    assert remedy in sol.message


def test_a_pulse_between_the_nodes_is_resolved_or_reported():
    centres = np.linspace(0.05, 0.95, 7)
    sols = [solve("pulse", 2, c, value(0), value(0), rtol=1e-2) for c in centres]
    for c, sol in zip(centres, sols, strict=True):
        assert not sol.success or abs(sol.dy0 / (-0.0032 * (1 - c)) - 1) < 1e-2
    assert any(sol.success for sol in sols)


def test_mistakes_are_refused_at_once():
    with pytest.raises(TypeError, match="adapt must be True, False or None"):
        jf.Spectral(adapt="yes")
    with pytest.raises(ValueError, match=r"max_panels = 30.*needs adapt=True"):
        jf.Spectral(adapt=False, max_panels=30)
    with pytest.raises(ValueError, match=r"max_panels = 30.*needs adapt=True"):
        jf.solve_ivp(lambda t, y: y, 1, (0, 1), 1, method=jf.Spectral(max_panels=30))
    with pytest.raises(ValueError, match="max_panels must be an integer of at least 2"):
        jf.Spectral(adapt=True, max_panels=1)
    with pytest.raises(ValueError, match=r"16 real components.*8,320 unknowns.*Adaptive"):
        jf.solve_bvp(linear, 1.5, (0, 1), (np.ones(16), 0), args=(1,), method=ADAPT)


@pytest.mark.slow
def test_a_plain_call_compiles_what_it_needs_and_adds_panels(compilations):
    def wave(frequency):
        options = {"args": (-(frequency**2),), "method": ADAPT}
        sol = jf.solve_ivp(linear, 2, (0, 1), 1.0, 0, **options)
        close(sol.y, np.cos(frequency * sol.t), atol=1e-8)
        return sol.panels, sum("jaxfrac_iterate" in name for name in compilations)

    assert wave(1.0) == (18, 1)
    assert wave(300.0) == (50, 3)


@pytest.mark.slow
def test_all_of_cashs_cases_in_one_batch():
    problems = list(cash.PROBLEMS.values())
    branches = [lambda t, y, p, e, g=x.g: g(jnp, t, y, p, e) / e + 0 * y for x in problems]

    def member(index, e, span, ends, times):
        def f(t, y, p):
            return lax.switch(index, branches, t, y, p, e)

        sol = jf.solve_bvp(f, 2, tuple(span), tuple(ends), lower_orders=(1,), method=ADAPT)
        return sol.success, sol(times)

    rows = []
    for number, e in cash.CASES:
        span = np.array(cash.PROBLEMS[number].span, float)
        index = list(cash.PROBLEMS).index(number)
        rows.append((index, e, span, cash.ends(number, e), np.linspace(*span, 201)))
    success, values = jax.jit(jax.vmap(member))(*map(np.array, zip(*rows, strict=True)))
    assert success.all()
    for case, row, found in zip(cash.CASES, rows, values, strict=True):
        exact = cash.truth(*case)(row[-1])
        close(found, exact, atol=1e-6 * abs(exact).max())


def an_eigenvalue_of_many_waves():
    def bc(ya, dya, yb, dyb, lam):
        return ya, dya - 1, yb

    options = {"unknowns": 3950.0, "guess": lambda t: jnp.sin(20 * np.pi * t) / 60, "method": ADAPT}
    sol = jf.solve_bvp(lambda t, y, lam: -lam * y, 2, (0, 1), bc, **options)
    return sol, sol.unknowns, 400 * np.pi**2


def a_nonlocal_condition():
    bc = jf.Conditions(lambda y: (y(0) - 1, y.integral(1) - 0.03))
    sol = jf.solve_bvp(lambda t, y: 1e4 * y, 2, (0, 1), bc, method=ADAPT)
    return sol, sol(1), 2


def a_stiff_structured_state_with_several_orders():
    def f(t, y):
        return {"decay": -1e4 * y["decay"], "wave": 60j * y["wave"]}

    y0 = {"decay": 1e-9, "wave": 1 + 0j}
    sol = jf.solve_ivp(
        f, {"decay": 0.7, "wave": 1}, (0, 1), y0, method=jf.Spectral(1e-6, adapt=True)
    )
    end = sol(1)
    return sol, [1e9 * end["decay"] + 1, end["wave"]], [mittag_leffler(-1e4, 0.7) + 1, np.exp(60j)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        an_eigenvalue_of_many_waves,
        a_nonlocal_condition,
        a_stiff_structured_state_with_several_orders,
    ],
)
def test_every_kind_of_problem(case):
    sol, found, exact = jax.jit(case)()
    assert sol.success
    assert sol.panels >= 25
    close(found, exact, rtol=1e-8)


@pytest.mark.slow
def test_second_derivatives_in_a_layer():
    def solved(p):
        method = jf.Spectral(1e-10, adapt=True)
        return jf.solve_bvp(linear, p[0], (0, 1), (1, p[2]), args=(1e3 * p[1],), method=method)(
            0.97
        )

    def exact(alpha, rate, end):
        return known_family.layer_solution(0.97, alpha, 1e3 * rate, 1, end, 1)[0]

    point = np.array([1.7, 1.0, 2.0])
    close(
        jax.jit(jax.hessian(solved))(point), jax.jit(jax.hessian(lambda p: exact(*p)))(point), 1e-8
    )


@pytest.mark.slow
def test_the_mesh_moves_for_a_derivative_that_is_rougher_than_y():
    def end(amount):
        def f(t, y):
            return amount * jnp.exp(-(((t - 0.6) / 0.004) ** 2))

        sol = jf.solve_ivp(f, 1, (0, 1), 1.0, method=ADAPT)
        return sol(1), sol.status

    gradient, status = jax.jit(jax.grad(end, has_aux=True))(0.0)
    assert status == jf.Status.SUCCESS
    close(gradient, 0.004 * np.sqrt(np.pi), rtol=1e-6)


@pytest.mark.slow
def test_on_a_gpu_it_has_few_waits_and_no_callback():
    def slope(alpha):
        return jf.solve_bvp(linear, alpha, (0, 1), (1, 2), args=(3e3,), method=ADAPT).dy0

    slopes = jax.jit(jax.vmap(jax.value_and_grad(slope)))
    module = jax.export.export(slopes, platforms=["cuda"])(np.ones(4)).mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", module))
    assert (
        host_waits.count(host_waits.SOLVES["layered solve, Spectral(adapt=True)"])["waits"] <= 200
    )
