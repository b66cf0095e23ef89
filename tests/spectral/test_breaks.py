"""`Spectral(breaks=...)`, on both meshes."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from problems import close, gradient_of, hessian_of, linear_solution, mittag_leffler
from scipy import integrate

import jaxfrac as jf

RATE = -2.0


def switched(alpha, time, end, rtol=1e-9, **settings):
    """A forcing of 1 from `time` on."""
    method = jf.Spectral(rtol, breaks=jnp.stack([time]), **settings)
    return jf.solve_bvp(lambda t, y: RATE * y + (t > time), alpha, (0, end), (1, 2), method=method)


def switched_solution(t, alpha, time, end):
    def without_slope(t):
        since = np.maximum(t - time, 0)
        forced = since**alpha * mittag_leffler(RATE * since**alpha, alpha, alpha + 1)
        return linear_solution(t, alpha, RATE, 1) + forced

    slope = (2 - without_slope(end)) / linear_solution(end, alpha, RATE, 0, 1)
    return without_slope(t) + linear_solution(t, alpha, RATE, 0, slope)


def test_a_jump_keeps_the_shared_mesh_and_a_new_time_compiles_nothing(compilations):
    def solve(time):
        method = jf.Spectral(1e-9, breaks=[time])
        return jf.solve_bvp(lambda t, y: RATE * y + (t > time), 1.4, (0, 1), (1, 2), method=method)

    solve(0.37)
    compilations.clear()
    solutions = {time: solve(time) for time in (0.5, 0.0, 1.0, 1e-7, 0.25 + 1e-15)}
    assert not [name for name in compilations if "jaxfrac" in name]
    for time, sol in solutions.items():
        times = np.clip(time + np.array([-0.1, 0, 1e-8, 1e-3, 0.3]), 0, 1)
        close(sol.check()(times), switched_solution(times, 1.4, time, 1.0), atol=2e-9)


@pytest.mark.slow
def test_gradients_in_the_order_the_break_and_the_span_beside_a_failed_member():
    def total(alpha, times, end):
        sols = jax.vmap(switched, (None, 0, None))(alpha, times, end)
        return sols.filled(0)(0.8).sum(), sols.status

    times = np.array([0.3, np.nan, 0.9])
    gradient, status = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(1.6, times, 1.2)
    assert status.tolist() == [0, jf.Status.INVALID_INPUT, 0]
    early, late = (
        gradient_of(lambda *p: switched_solution(0.8, *p), [1.6, time, 1.2]) for time in times[::2]
    )
    close([gradient[0], gradient[2]], (early + late)[::2], atol=1e-8)
    close(gradient[1], [early[1], 0, late[1]], atol=1e-8)


def test_a_break_just_before_an_equal_edge_leaves_no_sliver():
    """In one, the slope of y would be all rounding."""

    def solve(time):
        method = jf.Spectral(breaks=[time])
        return jf.solve_bvp(lambda t, y: RATE * y + (t > time), 2, (0, 1), (1, 2), method=method)

    wave = 2**0.5
    dy0 = wave * (2 - np.cos(wave) - (1 - np.cos(0.75 * wave)) / 2) / np.sin(wave)
    slope = dy0 * np.cos(wave / 4) - wave * np.sin(wave / 4)
    for time in 0.25 - 1e-13, 0.25 - 1e-11:
        close(jax.grad(solve(time))(0.25), slope, atol=1e-6)


@pytest.mark.slow
@pytest.mark.transforms
def test_second_derivatives_in_a_break():
    def slope(point):
        alpha, time = point
        method = jf.Spectral(1e-9, breaks=time[None])
        return jf.solve_bvp(lambda t, y: 1.0 * (t > time), alpha, (0, 1), (0, 0), method=method).dy0

    def exact(alpha, time):
        return -((1 - time) ** alpha) / mpmath.gamma(alpha + 1)

    point = np.array([1.7, 0.4])
    close(jax.jit(jax.hessian(slope))(point), hessian_of(exact, point), atol=1e-7)


@pytest.mark.slow
def test_the_jacobian_in_a_table_of_30_unequal_knots():
    """At order 2, where SciPy can march the sensitivities from knot to knot."""
    rng = np.random.default_rng(0)
    knots = np.r_[0, np.sort(rng.uniform(0, 1, 28)), 1]
    table = rng.uniform(-5, 10, 30)

    def values(table):
        def f(t, y):
            return jnp.interp(t, knots, table) * y

        sol = jf.solve_bvp(f, 2, (0, 1), (0, 1), method=jf.Spectral(breaks=knots))
        return sol(knots), sol.status

    def rates(t, state):
        u, slopes = state.reshape(2, -1)
        hats = np.array([np.interp(t, knots, unit) for unit in np.eye(30)])
        return np.r_[slopes, hats @ table * u + np.r_[0, hats] * u[0]]

    states = [np.eye(62)[31]]
    for span in itertools.pairwise(knots):
        states.append(integrate.solve_ivp(rates, span, states[-1], rtol=1e-12, atol=1e-14).y[:, -1])
    u, changes = np.split(np.array(states)[:, :31], [1], axis=1)
    exact = changes / u[-1] - u * changes[-1] / u[-1] ** 2

    jacobian, status = jax.jit(jax.jacfwd(values, has_aux=True))(table)
    assert status == jf.Status.SUCCESS
    close(jacobian / abs(exact).max(axis=0), exact / abs(exact).max(axis=0), atol=1e-7)


@pytest.mark.slow
def test_a_moving_mesh_keeps_its_breaks_and_resolves_the_layers_at_them():
    def solve(rate, time):
        def f(t, y):
            return rate**2 * (y - (t > time))

        method = jf.Spectral(adapt=True, breaks=jnp.stack([time, 0.9]))
        sol = jf.solve_bvp(f, 2, (0, 1), (0, 1), method=method)
        return sol(0.4 + np.array([-1, 2]) / rate), sol

    rates = np.array([100.0, 1e3])
    program = jax.vmap(jax.jacrev(solve, 1, has_aux=True), (0, None))
    changes, sols = jax.jit(program)(rates, 0.4)
    for sol, change, rate in zip(sols.check(), changes, rates, strict=True):
        close(sol(0.4 + np.array([-1, 2]) / rate), [np.exp(-1) / 2, 1 - np.exp(-2) / 2], atol=1e-8)
        close(change / rate, -np.exp([-1, -2]) / 2, atol=1e-6)


@pytest.mark.slow
def test_a_jump_on_another_clock_below_order_one():
    method = jf.Spectral(1e-7, breaks=[1.7])
    sol = jf.solve_ivp(
        lambda t, y: (t >= 1.7) - y, 0.8, (1, 3), 0, kind=jf.Hadamard(), method=method
    )
    times = np.array([1.71, 3])
    close(sol.check()(times), 1 - mittag_leffler(-(np.log(times / 1.7) ** 0.8), 0.8), atol=1e-7)


@pytest.mark.slow
def test_a_pulse_too_narrow_for_its_edges_to_be_placed_is_no_success():
    def area(width):
        breaks = jnp.stack([0.7, 0.7 + width])
        height = 1 / (breaks[1] - breaks[0])

        def f(t, y):
            return jnp.where((t > breaks[0]) & (t < breaks[1]), height, 0)

        sol = jf.solve_ivp(f, 1, (0, 3), 0, method=jf.Spectral(breaks=breaks))
        return sol.y[-1], sol.success

    areas, success = jax.vmap(area)(10.0 ** -np.arange(2, 15))
    assert success[:4].all()
    close(areas[success], 1, atol=1e-8)


def test_bad_breaks_are_refused():
    def solve(**settings):
        jf.solve_ivp(lambda t, y: -y, 0.5, (0, 1), 1, method=jf.Spectral(**settings))

    with pytest.raises(ValueError, match=r"write breaks=\(time,\)"):
        solve(breaks=0.5)
    with pytest.raises(ValueError, match="breaks must lie in t_span"):
        solve(breaks=[2])
    with pytest.raises(ValueError, match="too few for 3 breaks"):
        solve(breaks=[0.1, 0.2, 0.3], adapt=True, max_panels=4)
    with pytest.raises(ValueError, match=r"1,000 breaks.*Adaptive"):
        solve(breaks=np.linspace(0, 1, 1000))
