"""The rules without safeguards follow their formulas, and `overruled` marks all other guesses."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, name, paper, slow
from scipy import integrate, optimize

import jaxfrac as jf

PANELS = jf.Collocation(16, 12, graded=0)
BARE = [jf.Secant(safeguards=False), jf.Newton(safeguards=False)]


def cubic(rule, k, end=1.0, method=PANELS):
    options = {"args": (k,), "method": method, "shooting": rule}
    return jf.solve_bvp(lambda t, y, k: k * y**3, 2, (0, 1), (0, end), **options)


def shot(slope, k):
    """y(1) of y'' = k y^3, and its derivative in the slope, by SciPy."""

    def rates(t, u):
        return u[1], k * u[0] ** 3, u[3], 3 * k * u[0] ** 2 * u[2]

    found = integrate.solve_ivp(rates, (0, 1), [0, slope, 0, 1], "DOP853", rtol=1e-13, atol=1e-13)
    return found.y[::2, -1]


def formula(rule, sol, k):
    """The guess that each shot but the last calls for. It is NaN where the formula has none."""
    s, r = (np.asarray(x)[: sol.shots - 1] for x in (sol.guesses, sol.residuals))
    if isinstance(rule, jf.Newton):
        slopes = [np.nan if np.isnan(miss) else shot(x, k)[1] for x, miss in zip(s, r, strict=True)]
        return s - r / slopes
    return np.append(1, s[1:] - r[1:] * np.diff(s) / np.diff(r))  # the start is 0 and 1


@pytest.mark.parametrize("rule", BARE, ids=name)
def test_each_guess_is_the_formulas(rule):
    sol = cubic(rule, 10.0)
    assert sol.success
    assert not sol.overruled.any()
    close(sol.guesses[1 : sol.shots], formula(rule, sol, 10), atol=1e-10)
    close(sol.dy0, optimize.brentq(lambda s: shot(s, 10)[0] - 1, 0, 1, xtol=1e-14), atol=1e-11)
    if isinstance(rule, jf.Secant):
        close(sol.guesses[3], 0.6775, atol=1e-4)


@pytest.mark.parametrize("rule", BARE, ids=name)
def test_a_shot_that_fails_ends_the_search(rule):
    with pytest.warns(jf.ConvergenceWarning):
        sol = cubic(rule, 60.0)  # the slope 1 blows up
    assert sol.shots == 2
    assert sol.status in (jf.Status.STEP_FAILED, jf.Status.NON_FINITE)
    close(sol.dy0, 0)


@pytest.mark.parametrize("rule", [jf.Secant(), *slow(jf.Newton())], ids=name)
@pytest.mark.parametrize("k", [10.0, 60.0])
def test_overruled_marks_just_the_guesses_that_are_not_the_formulas(rule, k):
    sol = cubic(rule, k)
    differs = ~(abs(sol.guesses[1 : sol.shots] - formula(rule, sol, k)) < 1e-9)
    assert sol.overruled.shape == (64,)
    assert sol.overruled.tolist() == [False, *differs] + [False] * (64 - int(sol.shots))
    assert differs.any() or k == 10
    if (rule, k) == (jf.Secant(), 10):
        assert sol.overruled[3]
        close(sol.guesses[3], 0.7687, atol=1e-4)


def coupled_f(t, y):
    return jnp.array([4 * y[0] ** 3 + y[1], 3 * jnp.sinh(y[1]) - y[0]])


@pytest.mark.slow
@pytest.mark.parametrize("rule", [*BARE, jf.Secant(), jf.Newton()], ids=repr)
def test_a_system_follows_newtons_or_broydens_formula_until_it_is_overruled(rule):
    ends = np.array([2.6 if rule.safeguards else 1.6, -1.5])  # the first makes a shot blow up
    options = {
        "method": PANELS,
        "shooting": rule,
        "guess": np.zeros(2) if rule.safeguards else None,
    }
    sol = jf.solve_bvp(coupled_f, 2, (0, 1), (np.zeros(2), ends), **options)

    @jax.jit
    @jax.jacfwd
    def exact(slopes):
        return jf.solve_ivp(coupled_f, 2, (0, 1), np.zeros(2), slopes, method=PANELS).y[-1]

    s, r = np.asarray(sol.guesses), np.asarray(sol.residuals)
    jacobian = exact(s[0])
    for k in range(1, int(sol.shots)):
        has_failed = np.isnan(r[k - 1]).any()
        step = np.nan if has_failed else -np.linalg.solve(jacobian, r[k - 1])
        follows = np.allclose(s[k], s[k - 1] + step, 0, 1e-10)
        assert follows != sol.overruled[k]
        if not follows:
            break
        broyden = jacobian + np.outer(r[k] - r[k - 1] - jacobian @ step, step) / (step @ step)
        jacobian = exact(s[k]) if isinstance(rule, jf.Newton) else broyden
    assert sol.success
    assert sol.overruled.any() == rule.safeguards


@pytest.mark.slow
def test_table_1_needs_no_safeguards():
    solve = jax.vmap(lambda tol: paper(method=jf.BDF2(290), shooting=BARE[0], tol=tol).shots)
    assert solve(np.array([1e-4, 1e-8, 1e-10])).tolist() == [5, 6, 7]


@pytest.mark.slow
def test_adaptive_takes_a_rule_without_safeguards():
    sols = jax.vmap(lambda k: cubic(BARE[0], k, method=jf.Adaptive(1e-9)))(np.array([10.0, 60]))
    assert sols.status.tolist() == [0, jf.Status.BLOW_UP]
    assert not sols.overruled.any()
    close(shot(float(sols.dy0[0]), 10)[0], 1, atol=1e-8)


def test_bad_safeguards_are_refused():
    with pytest.raises(TypeError, match="safeguards must be True or False"):
        jf.Newton(safeguards="no")
    with pytest.raises(ValueError, match="inside its bracket"):
        jf.find_solutions(lambda t, y: y, 2, (0, 1), (0, 1), (0, 2), shooting=BARE[0])


@pytest.mark.slow
def test_a_comparison_has_a_row_for_each_rule_and_problem():
    rates = np.array([0.0, 10, 60])
    found = jf.compare_rules(cubic, rates, rules=[jf.Secant(), BARE[1]])
    text = io.StringIO()
    csv.writer(text).writerows([found.problems, *zip(*found.problems.values(), strict=True)])
    rows = list(csv.DictReader(io.StringIO(text.getvalue())))
    assert [row["rule"] for row in rows] == 3 * ["Secant"] + 3 * ["Newton(safeguards=False)"]
    for row in rows:
        rule = jf.Secant() if row["rule"] == "Secant" else BARE[1]
        sol = jax.jit(cubic, static_argnums=0)(rule, rates[int(row["problem"])])
        assert jf.Status[row["status_name"]] == int(row["status"]) == sol.status
        assert (int(row["shots"]), int(row["overruled"])) == (sol.shots, sol.overruled.sum())
        assert float(row["marches"]) == (sol.shots if rule.safeguards else 2 * sol.shots - 1)
    assert [figures["failed"] for figures in found.figures.values()] == [0, 1]
