import math
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, linear, linear_solution, paper

import jaxfrac as jf

TINY = jf.BDF2(40)


def ivp(**changes):
    return jf.solve_ivp(**{"f": lambda t, y: -y, "alpha": 0.5, "t_span": (0, 1), "y0": 1} | changes)


def bvp(**changes):
    given = {"f": lambda t, y: -y, "alpha": 1.5, "t_span": (0, 1), "bc": (0, 1)} | changes
    return (jf.find_solutions if "search" in given else jf.solve_bvp)(**given)


MISTAKES = [
    (ivp, {"alpha": 4.5}, ValueError, "0 < alpha <= 4, got 4.5"),
    (ivp, {"alpha": 2.5, "dy0": 0}, ValueError, r"higher=\(ddy0,\)"),
    (ivp, {"alpha": 1.5, "dy0": 0, "higher": (1,)}, ValueError, "superfluous"),
    (ivp, {"higher": 1}, ValueError, r"higher=\(value,\)"),
    (bvp, {"alpha": 2.5}, ValueError, "jaxfrac.Conditions"),
    (bvp, {"bc": jf.Conditions(lambda y: y(0))}, ValueError, "must return 2 residuals"),
    (bvp, {"bc": jf.Conditions(lambda y: (y(0), y(2)))}, ValueError, "must lie in t_span"),
    (bvp, {"bc": jf.Conditions(lambda y: (y(0), y(y(1))))}, ValueError, "not depend on y"),
    (bvp, {"bc": jf.Conditions(lambda y: y.derivative([0, 1], 2))}, ValueError, "up to alpha"),
    (bvp, {"bc": jf.Conditions(lambda y: y.integral([0, 1], 0))}, ValueError, "positive"),
    (bvp, {"bc": jf.Conditions(lambda y: jax.vmap(y)(jnp.arange(2)))}, TypeError, "array of times"),
    (bvp, {"bc": lambda y: (y(0), y(1))}, TypeError, r"Conditions\(bc\)"),
    (bvp, {"unknowns": 1}, ValueError, "one more condition"),
    (bvp, {"bc": lambda *ends: ends[:2], "unknowns": 1}, ValueError, "3 residuals"),
    (ivp, {"y0": {"a": 1}, "f": lambda t, y: y["a"]}, ValueError, r"shape of y, {'a': \(\)}"),
    (ivp, {"y0": {"a": 1}, "alpha": {"b": 0.5}}, ValueError, "structure of y0"),
    (bvp, {"method": jf.GlobalNewton()}, TypeError, "pass it as shooting"),
    (bvp, {"bc": jf.Conditions(lambda y: y[0])}, TypeError, r"y\(t\)\[index\]"),
    (bvp, {"bc": lambda ya, dya, yb, dyb: (ya == 0, yb == 1)}, TypeError, "a comparison"),
    (lambda: ivp(method=jf.Trapezoid(1)).sol, {}, AttributeError, r"write sol\(times\)"),
    (ivp, {"t_eval": [0, 1]}, TypeError, r"sol\(times\)"),
    (ivp, {"rtol": 1e-6}, TypeError, r"Adaptive\(rtol=...\)"),
    (ivp, {"method": "RK45"}, TypeError, "Adaptive does their job"),
    (lambda: jf.solve_ivp(linear, (0, 1), 1), {}, TypeError, "the order comes second"),
    (bvp, {"shooting": jf.GlobalNewton()}, ValueError, "works on panels"),
    (bvp, {"method": jf.Adaptive(1e-16)}, ValueError, "out of reach in float64"),
    (bvp, {"method": jf.Adaptive(1e-8), "alpha": np.float32(1.5)}, ValueError, "jax_enable_x64"),
    (ivp, {"method": jf.Adaptive(breaks=(2,))}, ValueError, "breaks must lie in t_span"),
    (jf.Adaptive, {"rtol": 0}, ValueError, "rtol must be positive"),
    (jf.Adaptive, {"atol": -1}, ValueError, "atol must be positive"),
    (jf.Adaptive, {"max_panels": 0}, ValueError, "max_panels must be a positive"),
    (jf.Adaptive, {"breaks": 0.5}, ValueError, r"breaks=\(time,\)"),
    (ivp, {"alpha": -0.5}, ValueError, "0 < alpha <= 4"),
    (bvp, {"alpha": 1}, ValueError, "1 < alpha <= 2.*solve_tvp"),
    (bvp, {"alpha": 0.75}, ValueError, r"only one condition(?!.*Conditions)"),
    (bvp, {"alpha": 2 + 1e-12}, ValueError, r"got 2\.000000000001"),
    (ivp, {"kind": jf.RiemannLiouville(), "method": jf.BDF2()}, ValueError, "with RiemannL"),
    (ivp, {"alpha": 1.5}, ValueError, "dy0 is missing"),
    (ivp, {"alpha": 1.5, "y0": [1, 0]}, ValueError, "not the pair"),
    (ivp, {"alpha": (0, 1), "t_span": 0.5}, ValueError, "alpha comes second"),
    (ivp, {"t_span": np.float32([1.7e9, 1.7e9 + 100])}, ValueError, "too short to resolve"),
    (bvp, {"bc": (jf.Neumann, 1)}, TypeError, "is a class"),
    (ivp, {"dy0": 1}, ValueError, "dy0 = 1.* is superfluous"),
    (ivp, {"alpha": [0.5, 1.5], "y0": [1, 1], "dy0": 1}, ValueError, "superfluous"),
    (ivp, {"alpha": [0.5, 0.6]}, ValueError, "jax.vmap"),
    (ivp, {"alpha": [0.5, 0.6], "y0": [1, 2, 3]}, ValueError, r"alpha has shape \(2,\)"),
    (ivp, {"t_span": (1, 1)}, ValueError, "t_span.*empty or reversed"),
    (ivp, {"t_span": (1, 0)}, ValueError, "t_span.*empty or reversed.*solve_tvp.*right"),
    (ivp, {"t_span": np.linspace(0, 1, 5)}, ValueError, "t_span must be a pair"),
    (ivp, {"t_span": (-1e308, 1e308), "method": jf.Adaptive()}, ValueError, "t_span.*overflows"),
    (ivp, {"t_span": (0, np.inf)}, ValueError, "t_span must be finite"),
    (ivp, {"y0": [1, np.nan]}, ValueError, "y0 must be finite"),
    (ivp, {"alpha": 1j}, TypeError, "alpha must be real"),
    (ivp, {"y0": np.ma.masked_equal([1, -9999.0], -9999)}, ValueError, "y0 has masked entries"),
    (bvp, {"bc": (0, np.ma.masked)}, ValueError, r"bc\[1\] has masked entries"),
    (ivp, {"f": linear, "args": (np.ma.masked_all(()),)}, ValueError, "args has masked"),
    (ivp, {"t_span": np.arange(2).astype("m8[s]")}, TypeError, "t_span holds dates or durations"),
    (ivp, {"y0": "1"}, TypeError, "y0 must be a real number"),
    (ivp, {"y0": []}, ValueError, "y0 must hold at least one"),
    (ivp, {"f": lambda t, y: jnp.ones(2)}, ValueError, r"shape of y, \(\), but returned \(2,\)"),
    (ivp, {"f": lambda t, y: 1j * y}, TypeError, "f returned complex"),
    (ivp, {"f": lambda t, y: None}, TypeError, "f returned None"),
    (ivp, {"f": lambda t, y: np.sin(y)}, TypeError, "jax.numpy"),
    (ivp, {"f": lambda t, y: math.sin(t)}, TypeError, "jax.numpy"),
    (ivp, {"f": lambda t, y: y if t > 0 else -y}, TypeError, "jax.numpy.where"),
    (ivp, {"f": linear}, TypeError, r"f\(t, y\).*'rate'.*args"),
    (ivp, {"f": linear, "args": 2.0}, TypeError, r"args=\(value,\)"),
    (ivp, {"method": jf.BDF2}, TypeError, "method must be an instance"),
    (ivp, {"lower_orders": (0.5,)}, ValueError, "below alpha"),
    (ivp, {"lower_orders": 0.2}, TypeError, "lower_orders must be a tuple"),
    (bvp, {"tol": 0}, ValueError, "tol must be positive"),
    (bvp, {"tol": 1e-20}, ValueError, "out of reach in float64"),
    (bvp, {"tol": 1e-10, "alpha": np.float32(1.5)}, ValueError, "jax_enable_x64"),
    (bvp, {"max_shots": 0}, ValueError, "max_shots must be a positive integer"),
    (bvp, {"shooting": "newton"}, TypeError, r"jaxfrac.Newton\(\)"),
    (bvp, {"bc": (0, 1, 2)}, ValueError, "bc must be a pair"),
    (bvp, {"bc": (0, np.nan)}, ValueError, r"bc\[1\] must be finite"),
    (bvp, {"bc": (jf.Robin(0, 0, 1), 1)}, ValueError, "must not both be zero"),
    (bvp, {"bc": lambda ya, dya, yb, dyb: ya}, ValueError, "2 residuals.*returned 1"),
    (bvp, {"bc": lambda ya, dya, yb, dyb: ya[0]}, ValueError, r"guess=\(y0, dy0\)"),
    (bvp, {"bc": lambda ya, yb: ya}, TypeError, r"bc\(ya, dya, yb, dyb\)"),
    (bvp, {"bc": lambda *ends: ends[:2], "guess": 1}, ValueError, "pair"),
    (bvp, {"search": (1, 0)}, ValueError, "search must end after"),
    (bvp, {"search": (0, 1), "bc": ([0, 0], 1)}, ValueError, "one free number.*has 2"),
    (jf.BDF2, {"steps": 0}, ValueError, "steps must be a positive integer"),
    (jf.BDF2, {"steps": 0.01}, TypeError, "not a step size"),
    (jf.ABM, {"steps": True}, TypeError, "steps must be a positive integer"),
    (jf.Trapezoid, {"steps": 10**10}, ValueError, "at most 134,217,728"),
    (jf.ABM, {"corrections": 0}, ValueError, "corrections"),
    (jf.Collocation, {"panels": 5000}, ValueError, "at most 20,000"),
    (jf.Collocation, {"ratio": 2.0}, ValueError, "ratio"),
]


@pytest.mark.parametrize(("call", "changes", "error", "message"), MISTAKES)
def test_mistakes_are_refused_by_name(call, changes, error, message):
    with pytest.raises(error, match=message):
        call(**changes)


@pytest.mark.slow
def test_traced_mistakes_give_the_invalid_input_status():
    def initial(alpha, end, y0, dy0):
        return ivp(alpha=alpha, t_span=(0, end), y0=y0, dy0=dy0, method=TINY).status

    rows = np.array(
        [[0.5, 1, 1, 0], [3, 1, 1, 0], [0.5, -1, 1, 0], [0.5, 1, np.inf, 0], [1, 1, 1, 1]]
    )
    assert jax.jit(jax.vmap(initial))(*rows.T).tolist() == [0, 1, 1, 1, 1]

    def boundary(a, tol, guess):
        return bvp(bc=(jf.Robin(a, 0, 1), 1), tol=tol, guess=guess, method=TINY).status

    rows = np.array([[1, 1e-8, 0], [0, 1e-8, 0], [1, -1, 0], [1, 1e-8, np.nan]])
    assert jax.jit(jax.vmap(boundary))(*rows.T).tolist() == [0, 1, 1, 1]


@pytest.mark.slow
def test_float32_without_x64_under_strict_promotion():
    def value(alpha):
        return jf.solve_tvp(linear, alpha, [0, 1], np.int64(1), args=(-1,), method=jf.BDF2(200))(0)

    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        y0, slope = jax.value_and_grad(value)(0.6)
    chex.assert_type([y0, slope], np.float32)
    exact = 1 / linear_solution(1.0, np.array([0.6, 0.599, 0.601]), -1, 1)
    close([y0, slope], [exact[0], (exact[2] - exact[1]) / 0.002], rtol=5e-4)


def test_the_result_of_one_solve():
    sol = paper(method=TINY)
    assert sol.check() is sol
    assert sol.status == jf.Status.SUCCESS
    chex.assert_shape([sol(1), sol([[0, 1, 2.9]]), sol([])], [(), (1, 3), (0,)])
    close(sol(0.1 * 29), 1.145, atol=1e-11)
    with pytest.raises(ValueError, match=r"t = 3.0 lies outside the span"):
        sol([1, 3])
    assert np.isnan(jax.jit(lambda t: sol(t))(np.array([-1, 1.0]))).tolist() == [True, False]
    assert "status: SUCCESS" in repr(sol)
    assert len(repr(sol).splitlines()) < 10


@pytest.mark.slow
def test_the_result_of_a_batch():
    sols = jax.vmap(jax.vmap(lambda b1: paper(b1=b1, method=TINY)))(np.array([[1, np.nan], [2, 3]]))
    assert sols.message.startswith("3 of 4 solves succeeded.\n1 INVALID_INPUT (first at [0, 1])")
    assert "3 SUCCESS, 1 INVALID_INPUT" in repr(sols)
    with pytest.raises(jf.ConvergenceError, match="INVALID_INPUT"):
        sols.check()
    close(sols([0, 2.9])[1], [[1, 2], [1, 3]], atol=1e-11)
    close([member(2.9) for member in sols[sols.success]], [1, 2, 3], atol=1e-11)


def test_importing_changes_no_setting_and_needs_no_matplotlib():
    script = """
import os, sys
sys.modules["matplotlib"] = None
import jax
before = dict(jax.config.values), dict(os.environ)
import jaxfrac
assert before == (dict(jax.config.values), dict(os.environ))
jaxfrac.plot
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert "ImportError: jaxfrac.plot needs matplotlib. Install it" in run.stderr


def test_only_a_failed_search_is_told_about_layers():
    def undefined(t, y):
        return jnp.log(0.5 - t) * y

    with pytest.warns(jf.ConvergenceWarning):
        marched = jf.solve_ivp(undefined, 1.5, (0, 1), 1, 0, method=jf.Trapezoid(4))
    with pytest.warns(jf.ConvergenceWarning):
        searched = jf.solve_bvp(undefined, 1.5, (0, 1), (1, 0), method=jf.Trapezoid(4))
    assert marched.status == searched.status == jf.Status.NON_FINITE
    assert "layer" not in marched.message
    assert "layer" in searched.message


def test_arrays_as_files_store_them():
    y0, rate = np.array([1, 2], ">f8"), np.ma.array([3.0, 4.0])  # nothing is masked
    sol = jf.solve_ivp(lambda t, y, k: k, 1, (0, 1), y0, args=(rate,), method=jf.Trapezoid(1))
    close(sol.y[-1], [4, 6], atol=1e-14)
