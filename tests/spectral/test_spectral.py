"""`Spectral`: success means accurate, and what it cannot solve it sends to `Adaptive`."""

import math
import pickle
import re
import warnings

import hard_family
import host_waits
import jax
import jax.numpy as jnp
import known_family
import numpy as np
import pytest
import several_solutions
from jax import lax
from jax.test_util import check_grads
from problems import (
    PAPER_DERIVATIVES,
    PAPER_POINT,
    PAPER_SLOPE,
    PAPER_TIMES,
    PAPER_VALUES,
    bratu,
    close,
    hessian_of,
    linear,
    linear_solution,
    mp_mittag_leffler,
    paper,
    slow,
)

import jaxfrac as jf

TIGHT, FOUR_PANELS = jf.Spectral(1e-10), jf.Spectral(1e-9, panels=4)
# One function holds these problems, so that they share a program.
RATES = {
    "linear": lambda t, y, c: c * y,
    "Bratu": lambda t, y, c: -c * jnp.exp(y),
    "jump": lambda t, y, c: jnp.where(t > c, 1.0, 0),
    "pulse": lambda t, y, c: jnp.where(abs(t - c) < 0.0015, 1e-3, 0) - y,
    "power": lambda t, y, c: t**-c,
}


def dirichlet(problem, alpha, c, ends=(1, 2), method=FOUR_PANELS):
    def f(t, y, index, c):
        return lax.switch(index, list(RATES.values()), t, y, c)

    return jf.solve_bvp(f, alpha, (0, 1), ends, args=(list(RATES).index(problem), c), method=method)


def between_values(t, alpha, rate, y0, y1):
    """The solution of D^alpha y = rate * y on [0, 1]."""
    even, odd = (jf.mittag_leffler(rate * t**alpha, alpha, beta) for beta in (1, 2))
    slope = (y1 - y0 * jf.mittag_leffler(rate, alpha)) / jf.mittag_leffler(rate, alpha, 2)
    return y0 * even + slope * t * odd


def test_the_papers_problem_has_the_results_of_adaptive():
    sol = pickle.loads(pickle.dumps(paper(method=TIGHT)))
    close([sol.dy0, *sol(PAPER_TIMES)], [PAPER_SLOPE, *PAPER_VALUES], atol=sol.error)
    assert sol.error < 1e-10
    assert (sol.t[0], sol.t[-1], len(sol.t)) == (0, 2.9, 16 * sol.panels + 1)
    close([sol.guesses[sol.shots - 1], sol.residual], [PAPER_SLOPE, 0], atol=1e-10)
    close(sol.derivative(1.45, 1.55), np.sin(1.3 * 1.45 * PAPER_VALUES[1]) / 6.45**0.65, atol=1e-9)


@pytest.mark.parametrize("size", [0, 1e-30, 1, 1e30])
@pytest.mark.slow
def test_rescaling_y_rescales_the_answer(size):
    sol = dirichlet("linear", 1.3, -5.0, (size, 2 * size))
    close(sol.y, size * between_values(sol.t, 1.3, -5.0, 1, 2), atol=2e-9 * size)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (("linear", 1.5, 1e4), "UNRESOLVED NOT_MILD"),
        (("linear", 2, -(np.pi**2), (0, 1)), "UNRESOLVED NOT_MILD"),
        (("linear", 2, -(np.pi**2), (1, -1)), "UNRESOLVED NOT_MILD"),  # many solutions
        (("linear", 2, -4 * np.pi**2, (1, 1)), "UNRESOLVED NOT_MILD"),
        (("linear", 2, np.nan), "NON_FINITE"),
        (("Bratu", 2, 4.0, (0, 0)), "NOT_MILD"),
        (("jump", 2, 0.3), "UNRESOLVED"),
        (("jump", 2, 0.5001), "UNRESOLVED"),  # between an edge and the first node after it
        (("power", 2, 0.9), "UNRESOLVED"),
    ],
)
def test_a_failure_names_adaptive(problem, status):
    with pytest.warns(jf.ConvergenceWarning, match="Adaptive"):
        assert jf.Status(int(dirichlet(*problem).status)).name in status


def test_a_faint_pulse_between_the_nodes_is_never_a_success():
    with pytest.warns(jf.ConvergenceWarning):
        assert not any(dirichlet("pulse", 1.5, c).success for c in np.linspace(0.01, 0.99, 97))


def test_the_estimate_covers_the_times_between_exact_nodes():
    sol = jf.solve_ivp(lambda t, y: 1.0, 1.2, (0, 1), 0, 0, method=jf.Spectral(panels=2))
    t = np.geomspace(1e-14, 1, 400)
    assert 1e-14 < abs(sol(t) - t**1.2 / math.gamma(2.2)).max() <= sol.error


@pytest.mark.slow
def test_a_plain_call_doubles_the_panels():
    def forced(method):
        return jf.solve_bvp(lambda t, y: jnp.sin(70 * t), 2, (0, 1), (0, 0), method=method)

    with pytest.warns(jf.ConvergenceWarning, match="raise panels"):
        forced(jf.Spectral(panels=4))
    sol = forced(jf.Spectral())
    close(sol.y, (sol.t * np.sin(70) - np.sin(70 * sol.t)) / 4900, atol=2e-12)


def test_mistakes_are_refused_with_a_method_that_can():
    with pytest.raises(ValueError, match=r"shooting must be None.*Adaptive"):
        paper(method=TIGHT, shooting=jf.Secant())
    with pytest.raises(ValueError, match="Adaptive"):
        jf.find_solutions(bratu, 2, (0, 1), (0, 0), (0, 1), args=(1,), method=TIGHT)
    with pytest.raises(ValueError, match="panels must be at most"):
        jf.Spectral(panels=1000)
    with pytest.raises(ValueError, match="rtol"):
        jf.Spectral(rtol=2)


def eigenvalue(method):
    def bc(ya, dya, yb, dyb, lam):
        return ya - 1, dya, yb

    sol = jf.solve_bvp(lambda t, y, lam: -lam * y, 1.5, (0, 1), bc, unknowns=13.0, method=method)
    return sol.unknowns, 13.7653822323


def beam(method):
    bc = jf.Conditions(lambda y: (y([0, 1]), y.derivative([0, 1])))
    sol = jf.solve_bvp(lambda t, y: 10 * y + 1, 3.5, (0, 1), bc, method=method)
    return sol(0.5), 0.00227421421538072


def nonlocal_condition(method):
    bc = jf.Conditions(lambda y: (y(0), y(1) - y.integral(1) / 2))
    return jf.solve_bvp(
        lambda t, y: 1 - 2 * y, 1.6, (0, 1), bc, method=method
    ).dy0, -0.97934476200692


def convection(method):
    problem = lambda t, y, p: 2 * p + 3 * y - 1.25, 1.5, (0, 1), (jf.Robin(1, -2, 0.4), 1.7)
    return jf.solve_bvp(*problem, lower_orders=(1,), method=method).y0, 0.418492118278


def two_slopes(method):
    bc = jf.Neumann(0), jf.Neumann(1)
    return jf.solve_bvp(lambda t, y: y, 2, (0, 1), bc, method=method).y0, 1 / np.sinh(1)


def periodic(method):
    def bc(ya, dya, yb, dyb):
        return ya - yb, dya - dyb

    return jf.solve_bvp(lambda t, y: y + jnp.cos(t), 2, (0, 2 * np.pi), bc, method=method).y0, -0.5


def upper_branch(method):
    options = {"args": (1.0,), "guess": lambda t: 16 * t * (1 - t), "method": method}
    return jf.solve_bvp(bratu, 1.8, (0, 1), (0, 0), **options).dy0, 14.658927492859


def terminal(method):
    end = linear_solution(7.0, 0.6, -1.5, 2.8)
    return jf.solve_tvp(linear, 0.6, (0, 7), end, args=(-1.5,), method=method).y0, 2.8


def several_orders(method):
    def f(t, y):  # y = (t^2, t^3)
        return (
            jnp.array([2 * t**1.3 / math.gamma(2.3), 6 * t**1.4 / math.gamma(2.4)])
            + y[::-1]
            - t ** np.array([3, 2])
        )

    return jf.solve_ivp(f, [0.7, 1.6], (0, 1), [0, 0], 0, method=method)(0.5), [0.25, 0.125]


def structured(method):
    def f(t, y):
        return {"wave": 1j * y["wave"], "area": y["wave"].real, "none": 0.0}

    end = jf.solve_ivp(f, 1, (0, 1), {"wave": 1 + 0j, "area": 0, "none": 0}, method=method)(1)
    return [end["wave"], end["area"], end["none"]], [np.exp(1j), np.sin(1), 0]


def unlike_units(method):
    ends = np.outer([1, np.e], [1, 1e-12])
    sol = jf.solve_bvp(
        lambda t, y: y[::-1] * np.array([1e12, 1e-12]), 2, (0, 1), ends, method=method
    )
    return sol(0.5), np.exp(0.5) * ends[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        eigenvalue,
        beam,
        nonlocal_condition,
        convection,
        two_slopes,
        periodic,
        upper_branch,
        terminal,
        several_orders,
        structured,
        unlike_units,
    ],
)
def test_every_kind_of_problem(case):
    close(*case(jf.Spectral(1e-9)), rtol=2e-9)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        slope = jax.jit(jax.value_and_grad(lambda p: paper(*p, method=jf.Spectral()).dy0))
        value, gradient = slope(np.float32(PAPER_POINT))
    assert value.dtype == gradient.dtype == np.float32
    close([value, *gradient], [PAPER_SLOPE, *PAPER_DERIVATIVES], atol=1e-4)


def test_the_papers_derivatives_beside_failed_members():
    def loss(shared, offsets):
        def member(offset):
            sol = paper(*shared[:3], *(shared[3:] + offset), method=TIGHT)
            return jnp.where(sol.success, sol.dy0, 0), sol.status

        slopes, status = jax.vmap(member)(offsets)
        return slopes.sum(), status

    offsets = np.array([[0, 0], [np.nan, 0], [0, np.nan], [0, 1e4]])
    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(np.array(PAPER_POINT), offsets)
    assert status[:3].tolist() == [0, jf.Status.INVALID_INPUT, jf.Status.NON_FINITE]
    assert status[3] in (jf.Status.UNRESOLVED, jf.Status.NOT_MILD)
    close(gradient, PAPER_DERIVATIVES, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives():
    def solved(p):
        return jf.solve_bvp(linear, p[0], (0, p[1]), (1, p[2]), args=(p[3],), method=TIGHT)(0.4)

    def exact(alpha, end, right, rate):
        def part(t, beta):
            return t ** (beta - 1) * mp_mittag_leffler(rate * t**alpha, alpha, beta)

        return part(0.4, 1) + part(0.4, 2) * (right - part(end, 1)) / part(end, 2)

    point = np.array([1.6, 1.2, 2.0, -1.5])
    close(jax.jit(jax.hessian(solved))(point), hessian_of(exact, point), atol=1e-8)


@pytest.mark.slow
def test_derivatives_through_a_slope_condition_and_a_lower_order():
    def outputs(p):
        alpha, lower, t0, a, value = p
        problem = (
            lambda t, y, d: jnp.sin(t + y) - d / 2,
            alpha,
            (t0, 1),
            (jf.Robin(a, -1, 0.3), jf.Neumann(value)),
        )
        sol = jf.solve_bvp(*problem, lower_orders=(lower,), method=jf.Spectral())
        return jnp.stack([sol.y0, sol(0.6)])

    point = jnp.array([1.7, 0.6, 0.1, 2.0, 0.5])
    check_grads(jax.jit(outputs), (point,), order=1, eps=1e-4, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("kind", slow(*known_family.KINDS))
def test_a_sample_of_the_honesty_benchmark(kind):
    behaviours = [b for b in known_family.KINDS[kind] if b != "nonlinear"]
    runs = [known_family.run(kind, b, 64, 5, "Spectral") for b in behaviours]
    status, error = (np.concatenate([run[key] for run in runs]) for key in ("status", "error"))
    assert (status == 0).mean() > 0.3
    assert error[status == 0].max() < 1


@pytest.mark.slow
def test_its_reach_in_a_traced_call():
    assert hard_family.share_solved(200, jf.Spectral(1e-6)) >= 0.97
    alpha, rate = np.random.default_rng(1).uniform([1, -50], [2, 50], (200, 2)).T
    sols = jax.vmap(lambda *p: dirichlet("linear", *p, method=jf.Spectral(1e-6)))(alpha, rate)
    assert sols.success.mean() >= 0.95


@pytest.mark.slow
def test_on_a_gpu_it_is_matrix_products_and_few_waits():
    slopes = jax.vmap(jax.value_and_grad(lambda alpha: paper(alpha, method=TIGHT).dy0))
    module = jax.export.export(jax.jit(slopes), platforms=["cuda"])(np.ones(4)).mlir_module()
    assert "callback" not in module
    assert "lapack" not in module
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", module))
    assert host_waits.count(host_waits.SOLVES["whole solve, Spectral(1e-10)"])["waits"] <= 40


def test_adaptive_takes_the_shortcut_and_compiles_nothing_else(compilations):
    sol = paper(method=jf.Adaptive(1e-10))
    assert [name for name in compilations if "jaxfrac" in name] == ["jit(jaxfrac_by_shortcut)"]
    close(sol.dy0, PAPER_SLOPE, atol=1e-10)


@pytest.mark.slow
def test_the_shortcut_loses_no_pulse_and_keeps_to_the_solution_that_shooting_finds():
    for c in np.linspace(0.1, 0.9, 5):
        sol = jf.solve_bvp(
            lambda t, y, c: 1.0 * (abs(t - c) < 0.004),
            2,
            (0, 1),
            (0, 0),
            args=(c,),
            method=jf.Adaptive(),
        )
        close(sol.dy0, -0.008 * (1 - c), rtol=1e-8)

    method, compared = jf.Adaptive(1e-6), 0
    for p in several_solutions.draw(8, seed=3):
        with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
            sol, shot = (
                several_solutions.solve(p, method, shooting=x) for x in (None, jf.Secant())
            )
        if shot.success and shot.shots < 24:
            close(sol.dy0, shot.dy0, atol=1e-4, rtol=1e-4)
            compared += 1
    assert compared > 25
