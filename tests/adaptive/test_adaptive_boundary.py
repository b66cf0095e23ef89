"""`Adaptive` on boundary and terminal value problems, by shooting and over the whole span."""

import cash
import jax
import jax.numpy as jnp
import known_family
import numpy as np
import pytest
from jax import lax
from problems import (
    PAPER_DERIVATIVES,
    PAPER_POINT,
    PAPER_SLOPE,
    PAPER_TIMES,
    PAPER_VALUES,
    THOMAS_FERMI_SLOPE,
    bratu,
    close,
    paper,
    slow,
)

import jaxfrac as jf

TIGHT = jf.Adaptive(1e-10)
# One function holds these problems, so that they share their programs. p is y'.
RATES = {
    "paper": lambda t, y, p, c: jnp.sin(c * t * y) / (t + 5) ** 0.65,
    "Troesch": lambda t, y, p, c: c * jnp.sinh(c * y),
    "Bratu": lambda t, y, p, c: -c * jnp.exp(y),
    "reciprocal": lambda t, y, p, c: c / y,
    "square": lambda t, y, p, c: y**2 - t,
    "convection": lambda t, y, p, c: 2 * p + 3 * y - 1.25,
    "reaction": lambda t, y, p, c: c * y,
    "Stynes-Gracia": lambda t, y, p, c: 1.9 * p - 1,
    "Thomas-Fermi": lambda t, y, p, c: y**1.5 / jnp.sqrt(t),
    "Lane-Emden": lambda t, y, p, c: -2 * p / t - y**5,
    "power": lambda t, y, p, c: t**-c,
    "forced": lambda t, y, p, c: c * (y - 1),
}


def value(x):
    return jf.Robin(1, 0, x)


def slope(x):
    return jf.Robin(0, 1, x)


def mixed(alpha):
    return jf.Robin(1, -1 / (alpha - 1), 0.4)


def solve(problem, alpha, left, right, c=0.0, end=1, rtol=1e-9, **options):
    def f(t, y, p, index, c):
        return lax.switch(index, list(RATES.values()), t, y, p, c)

    given = {"args": (list(RATES).index(problem), float(c)), "lower_orders": (1,)} | options
    return jf.solve_bvp(f, alpha, (0, end), (left, right), method=jf.Adaptive(rtol), **given)


# The problem, then y'(0) or None, then some values of y.
REFERENCES = [
    (("paper", 1.55, value(1), value(1.145), 1.3, 2.9), PAPER_SLOPE, {1.45: PAPER_VALUES[1]}),
    (("Troesch", 1.7, value(0), value(1), 5), 0.00888675931308, {0.5: 0.0215897365156}),
    (
        ("Troesch", 1.7, value(0), value(1), 15),
        None,
        {0.9: 0.0198823042603, 0.999: 0.4957046717857},
    ),
    (("Bratu", 1.8, value(0), value(0), 1), 0.659162557932, {}),
    (("reciprocal", 1.9, slope(0), value(1), 0.49), 0, {0: 0.599375713203}),
    (("square", 1.4, value(0.5), slope(-0.25)), 0.155443405384, {0.5: 0.605860267439}),
    (("convection", 1.5, mixed(1.5), value(1.7)), None, {0: 0.418492118278, 0.5: 0.473674379968}),
    (("reaction", 1.5, value(1), value(2), 1e4), -464.158883361278, {0.999: 1.26707526418634}),
    (("Stynes-Gracia", 1.15, mixed(1.15), value(1.7)), None, {0: 3.90877192982456}),
    (
        ("Stynes-Gracia", 1.1, mixed(1.1), value(1.7)),
        None,
        {0: 5.66315789473684, 0.999: 3.75715435820448},
    ),
    (("Thomas-Fermi", 2, value(1), value(0)), THOMAS_FERMI_SLOPE, {}),
    (("Lane-Emden", 2, slope(0), value(3**0.5 / 2)), 0, {0: 1, 0.5: (13 / 12) ** -0.5}),
    (("forced", 2, value(1e-30), value(0), 1e4), 100, {0.5: 1}),
    (("power", 2, value(0), value(1 / 0.11), 0.9), 0, {}),
]


@pytest.mark.parametrize(
    ("problem", "dy0", "values"),
    [REFERENCES[0], *slow(*REFERENCES[1:])],
    ids=[r[0][0] for r in REFERENCES],
)
def test_reference_values_with_no_guess(problem, dy0, values):
    sol = solve(*problem)
    size = abs(np.asarray(sol.y)).max()
    close([sol(t) for t in values], list(values.values()), atol=1e-9 * size)
    if dy0 is not None:
        close(sol.dy0, dy0, atol=1e-9 * max(size, abs(dy0)))


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.05, 1.3, 2])
@pytest.mark.parametrize("rate", [30, 1e6])
def test_layers_at_both_ends(alpha, rate):
    sol = solve("reaction", alpha, value(1), value(2), rate, rtol=1e-8)
    t = known_family.PLACES
    y, dy0 = jax.vmap(known_family.layer_solution, (0, *5 * [None]))(t, alpha, rate, 1, 2, 1)
    close(sol(t), y, atol=2e-8)
    close(sol.dy0, dy0[0], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (("Bratu", 2, value(0), value(0), 4), "STALLED"),
        (("reaction", 2, value(0), value(1), -(np.pi**2)), "ILL_CONDITIONED"),
        (("reaction", 2, value(1), value(-1), -(np.pi**2)), "ILL_CONDITIONED"),  # many solutions
        *slow((("reaction", 1.05, value(1), value(2), 1e16), "SINGULARITY ILL_CONDITIONED")),
        *slow((("power", 2, value(0), value(1), 1), "SINGULARITY")),
    ],
)
def test_a_failure_names_its_cause(problem, status):
    with pytest.warns(jf.ConvergenceWarning):
        assert jf.Status(int(solve(*problem).status)).name in status


@pytest.mark.slow
def test_a_named_rule_is_the_only_one_and_its_failure_names_the_remedy():
    with pytest.warns(jf.ConvergenceWarning, match="GlobalNewton"):
        solve("reaction", 1.1, value(1), value(2), 100, shooting=jf.Secant())


@pytest.mark.slow
def test_a_guess_picks_the_branch():
    def upper(guess, c=1.0, **options):
        return jf.solve_bvp(
            bratu, 1.8, (0, 1), (0, 0), args=(c,), guess=guess, method=TIGHT, **options
        )

    sol = upper(lambda t: 16 * t * (1 - t))
    close(sol.dy0, 14.658927492859, rtol=1e-10)
    close(upper(upper(sol, 1.2)).dy0, 14.658927492859, rtol=1e-10)
    close(upper(sol, shooting=jf.Newton()).dy0, 14.658927492859, rtol=1e-10)


@pytest.mark.slow
def test_all_solutions():
    def f(t, y):
        return jnp.sin(1.3 * t * y) / (t + 5) ** 0.65

    sols = jf.find_solutions(f, 1.55, (0, 5.384), (1, 0.387), (-1, 1), samples=64, method=TIGHT)
    close(sols.dy0[sols.success], [-0.489240711889, -0.300580622617, -0.149701056266], atol=1e-10)


@pytest.mark.parametrize("rule", slow(None, jf.GlobalNewton()), ids=str)
def test_a_terminal_value(rule):
    def f(t, y):
        return jnp.sin(t * y) / (t + 1)

    sol = jf.solve_tvp(f, 0.7, (0, 20), 0.83605652857767, method=TIGHT, shooting=rule, guess=1.1)
    close(sol.y0, 1, atol=1e-9)


@pytest.mark.parametrize("method", slow(TIGHT, jf.Collocation(64)), ids=["Adaptive", "Collocation"])
def test_a_system_with_layers_and_coupled_conditions(method):
    def f(t, y):
        return jnp.array([[2600, 2400], [2400, 2600.0]]) @ y / 2  # rates 50 and 10

    def bc(ya, dya, yb, dyb):
        return ya - jnp.array([2, 0]), yb[0] + yb[1], dyb[0] - dyb[1] + 20 * np.exp(-10)

    sol = jf.solve_bvp(
        f, 2, (0, 1), bc, guess=(np.zeros(2), 0), method=method, shooting=jf.GlobalNewton()
    )
    fast, gentle = np.exp(-50 * sol.t), np.exp(-10 * sol.t)
    close(sol.y, np.c_[fast + gentle, fast - gentle], atol=1e-10)


@pytest.mark.slow
def test_global_newton_finds_the_discrete_solution_that_shooting_finds():
    sol = paper(method=jf.Collocation(), shooting=jf.GlobalNewton())
    close(sol(PAPER_TIMES), PAPER_VALUES, atol=1e-13)
    assert sol.shots <= 5


@pytest.mark.slow
def test_the_papers_derivatives():
    gradient = jax.jit(jax.grad(lambda p: paper(*p, method=TIGHT, shooting=jf.Secant()).dy0))
    close(gradient(np.array(PAPER_POINT)), PAPER_DERIVATIVES, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("number", "e"), slow((24, 1e-4), (20, 1e-4), (20, 1e-3)))
def test_cash_cases_that_need_continuation(number, e):
    sol = cash.by_jaxfrac(number, e, shooting=jf.GlobalNewton())
    close(sol.y, cash.truth(number, e)(sol.t), atol=1e-6)
