import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    PAPER_SLOPE,
    PAPER_TIMES,
    PAPER_VALUES,
    RULES,
    bratu,
    close,
    linear,
    linear_solution,
    name,
    paper,
    slow,
)
from scipy.integrate import solve_bvp as scipy_bvp

import jaxfrac as jf

COARSE = jf.BDF2(290)


@pytest.fixture(scope="module")
def reference():
    return paper(method=jf.Collocation(), tol=1e-13)


def test_collocation_reaches_the_reference_values(reference):
    close(reference.dy0, PAPER_SLOPE, atol=1e-12)
    close(reference(PAPER_TIMES), PAPER_VALUES, atol=1e-12)


@pytest.mark.parametrize(
    ("steps", "tol", "shots", "errors"),
    [
        (290, 1e-4, 5, (1.39e-5, 1.15e-5)),
        (290, 1e-8, 6, (1.26e-5, 1.27e-7)),
        *slow(
            (580, 1e-8, 6, (3.18e-6, 3.04e-8)),
            (1160, 1e-8, 6, (7.99e-7, 6.24e-9)),
            (1160, 1e-10, 7, (8.01e-7, 8.05e-9)),
            (2320, 1e-10, 7, (2.01e-7, 2.01e-9)),
        ),
    ],
)
def test_table_1(reference, steps, tol, shots, errors):
    for factor, error in zip((1, 10), errors, strict=True):
        sol = paper(method=jf.BDF2(factor * steps), tol=tol)
        assert sol.shots == shots
        close(np.abs(sol.y - reference(sol.t)).max(), error, rtol=0.03)


def test_the_iterates_are_the_papers():
    sol = paper(method=COARSE, tol=1e-10)
    x, r, shots = np.asarray(sol.guesses), np.asarray(sol.residuals), int(sol.shots)
    assert x.shape == r.shape == (64,)
    close(x[:2], [0, 0.145 / 2.9], atol=1e-16)
    for k in range(1, shots - 1):
        close(x[k + 1], x[k] - r[k] * (x[k] - x[k - 1]) / (r[k] - r[k - 1]), atol=1e-15)
    assert (x[shots - 1 :] == sol.dy0).all()
    assert (r[shots - 1 :] == sol.residual).all()
    assert sol.residual == sol.y[-1] - 1.145


def test_newton_converges_quadratically():
    sol = paper(method=COARSE, tol=1e-13, shooting=jf.Newton())
    misses = np.abs(sol.residuals[: int(sol.shots) - 1])
    assert sol.shots == 5
    assert (misses[1:] < misses[:-1] ** 2).all()
    close(sol.dy0, PAPER_SLOPE, atol=2e-5)


@pytest.mark.parametrize(("b0", "b1"), [(1, 1), (0.3, 0.1 + 0.2), (-1, -1)])
def test_equal_ends_start_with_the_papers_unit_slope(b0, b1):
    sol = paper(b0=b0, b1=b1, method=COARSE, tol=1e-10)
    assert sol.success
    assert sol.guesses[1] == np.sign(sol.residuals[0])


@pytest.mark.parametrize("rule", RULES, ids=name)
def test_a_first_guess_that_is_the_answer(rule):
    sol = paper(b0=0, b1=0, method=COARSE, tol=1e-13, shooting=rule)
    assert (sol.shots, sol.dy0, sol.success) == (1, 0, True)


def test_order_2_agrees_with_scipy():
    t = np.linspace(0, 2.9, 30)
    expected = scipy_bvp(
        lambda t, u: np.array([u[1], np.sin(1.3 * t * u[0]) / (t + 5) ** 0.65]),
        lambda left, right: np.array([left[0] - 1, right[0] - 1.145]),
        t, np.ones((2, 30)) * [[1], [0]], tol=1e-10, max_nodes=10_000,
    ).sol(t)[0]  # fmt: skip
    close(paper(2, method=jf.Collocation(), tol=1e-13)(t), expected, atol=1e-10)
    close(paper(2, method=jf.BDF2(2320), tol=1e-10)(t), expected, atol=1e-6)


@pytest.mark.slow
def test_each_member_equals_its_own_solve_whatever_the_others_do():
    def solve(alpha, b1, coefficient):
        return jf.solve_bvp(bratu, alpha, (0, 1), (0, b1), args=(coefficient,), method=COARSE)

    members = np.array(
        [
            (1.5, 0.2, 1), (2, 0, 4), (1.8, -1, 2), (2.5, 0, 1),
            (1.9, np.nan, 1), (1.2, 0, np.nan), (1.3, 4, -20),
        ]
    )  # fmt: skip
    sols = jax.vmap(solve)(*members.T)
    assert [jf.Status(int(status)).name for status in sols.status] == [
        "SUCCESS", "STALLED", "SUCCESS", "INVALID_INPUT", "INVALID_INPUT", "NON_FINITE", "SUCCESS",
    ]  # fmt: skip
    good = np.flatnonzero(sols.success)
    for i in good:
        alone = solve(*members[i])
        close(sols[i].y, alone.y, atol=1e-10)
        assert sols.shots[i] == alone.shots
    healthy = np.where(np.asarray(sols.success)[:, None], members, members[0])
    assert (jax.vmap(solve)(*healthy.T).y[good] == sols.y[good]).all()


def test_running_out_of_shots_keeps_the_best():
    with pytest.warns(jf.ConvergenceWarning, match="raise max_shots"):
        sol = paper(method=jf.BDF2(40), max_shots=2)
    assert (sol.status, sol.shots) == (jf.Status.MAX_SHOTS, 2)
    assert sol.residual == sol.residuals[0] == sol.y[-1] - 1.145
    assert abs(sol.residuals[0]) < abs(sol.residuals[1])


def test_resonance_has_no_solution_however_large_the_shots_grow():
    def solve(rate):
        return jf.solve_bvp(linear, 2, (0, 1), (0, 1), args=(rate,), method=jf.Collocation())

    with pytest.warns(jf.ConvergenceWarning):
        assert not solve(-(np.pi**2)).success
    close(solve(-9.0).dy0, 1 / linear_solution(1.0, 2, -9, 0, 1), rtol=1e-12)


def test_new_numbers_compile_nothing(compilations):
    paper(method=jf.BDF2(41), tol=1e-8)(1.0)
    jf.solve_ivp(linear, 0.5, (0, 1), 1, args=(-1.0,), method=jf.BDF2(41))
    assert compilations
    compilations.clear()
    paper(2, 3, np.float64(0.5), 1, 0.7, method=jf.BDF2(41), tol=1e-9)(2)
    jf.solve_ivp(linear, 1.5, [1, 2.5], 2.0, 1, args=(0.5,), method=jf.BDF2(41))
    assert not compilations


@pytest.mark.slow
def test_rebinding_a_captured_number_solves_the_new_problem():
    def pull():
        return strength + extra["pull"]

    def f(t, y):
        return pull() + 0 * y

    extra = {}
    for strength, extra["pull"] in [(2.0, 0.0), (jnp.array(4.0), 0.0), (2.0, 1.0)]:
        sol = jf.solve_ivp(f, 1, (0, 1), 0, method=jf.BDF2(1))
        close(sol.y[-1], strength + extra["pull"], atol=1e-14)
