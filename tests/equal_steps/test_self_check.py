import math

import default_check
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, linear

import jaxfrac as jf


def test_a_coarse_default_warns_and_the_check_compiles_nothing(compilations):
    with pytest.warns(jf.AccuracyWarning, match=r"estimated at .*Adaptive") as seen:
        sol = jf.solve_bvp(linear, 1.95, (0, 1), (1, 2), args=(-5000.0,))
    assert seen[0].filename == __file__
    assert sol.success
    assert sum("jaxfrac" in name for name in compilations) <= 2  # the lean and the full program
    named = jf.solve_bvp(linear, 1.95, (0, 1), (1, 2), args=(-5000.0,), method=jf.BDF2())
    close(sol.y, named.y, atol=1e-9 * abs(named.y).max())
    close(sol.t, named.t)


@pytest.mark.slow
def test_a_sample_of_the_family():
    errors, warned = default_check.run(100, seed=1)
    assert min((errors > 1e-2).sum(), (errors < 1e-5).sum()) > 10
    assert warned[errors > 1e-2].all()
    assert not warned[errors < 1e-4].any()


@pytest.mark.slow
def test_an_oscillation_that_both_grids_miss():
    with pytest.warns(jf.AccuracyWarning):
        jf.solve_ivp(linear, 2, (0, 1), 1, 0, args=(-1e12,))


@pytest.mark.slow
def test_the_check_keeps_to_the_span_the_branch_and_the_slope_at_its_end():
    def f(t, y):
        return jnp.where(t <= 1, -jnp.exp(y), jnp.nan)

    # Bratu's upper branch, which is symmetric about t = 1.
    sol = jf.solve_bvp(lambda t, y: f(t, y) / 4, 2, (0, 1), (0, jf.Neumann(0)), guess=5)
    close(sol.dy0, 10.846899019389 / 2, rtol=1e-5)


@pytest.mark.slow
def test_a_traced_call_is_not_checked():
    solve = jax.jit(lambda: jf.solve_ivp(linear, 2, (0, 1), 1, 0, args=(-1e12,)))
    assert solve().success


@pytest.mark.slow
def test_all_solutions_are_checked():
    with pytest.warns(jf.AccuracyWarning):
        jf.find_solutions(linear, 1.95, (0, 1), (1, 2), (-1e6, 1e6), args=(-5000.0,), samples=4)
    sols = jf.find_solutions(linear, 2, (0, 1), (0, 1), (-1e6, 1e6), args=(-1.0,), samples=4)
    close(sols.dy0[0], 1 / np.sin(1), rtol=1e-5)


@pytest.mark.parametrize("alpha", [0.3, 0.8])
def test_the_lean_program_solves_the_starting_nodes_with_the_first_leaf(alpha, compilations):
    sol = jf.solve_ivp(lambda t, y: -y * 0.1, alpha, (0, 1), 1.0)
    assert sum("jaxfrac" in name for name in compilations) <= 1
    z = -0.1 * np.asarray(sol.t) ** alpha
    close(sol.y, sum(z**k / math.gamma(alpha * k + 1) for k in range(30)), atol=2e-8)


def test_a_forcing_that_the_grid_and_its_half_would_alias():
    with pytest.warns(jf.AccuracyWarning, match="too coarse"):
        jf.solve_ivp(lambda t, y: jnp.cos(2048 * np.pi * t), 1, (0, 1), 0.0)


def test_a_solution_that_both_grids_get_exactly_does_not_warn():
    close(jf.solve_bvp(linear, 1.5, (0, 1), (1, 2), args=(0.0,)).dy0, 1, atol=1e-12)
