"""Inputs that the nodes do not see, and inputs that are tables."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pulse_trains
import pytest
from problems import close
from scipy.special import gamma

import jaxfrac as jf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("period", "minutes", "end", "expected"), [(7, 30, 56, 0.2087557309), (1, 10, 7, 0.3274260229)]
)
def test_infusions(period, minutes, end, expected):
    def f(t, y, lower, period, length):
        dose = jnp.where((t >= 1 / 3) & ((t - 1 / 3) % period < length), 0.1 / length, 0)
        exchange = 2.9522 * y[0] - 0.4854 * lower[1]
        return jnp.array([dose - 1.4913 * y[0] - exchange, exchange])

    options = {"args": (float(period), minutes / 1440), "lower_orders": (0.413,)}
    sol = jf.solve_ivp(f, 1, (0, end), [0, 0], method=jf.Adaptive(), **options)
    close(sol(end)[1], expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", pulse_trains.KINDS)
def test_a_sample_of_the_pulse_trains(kind):
    status, error = pulse_trains.run(kind, 6, seed=3)
    assert not status.any()
    assert error.max() < 1


PLACE, WIDTH = 0.4321, 1.1e-4


def loaded(load, method):
    """A string under a narrow load, at the load's own place."""

    def f(t, y):
        return jnp.where(abs(t - PLACE) < WIDTH / 2, -load / WIDTH, 0)

    sol = jf.solve_bvp(f, 2, (0, 1), (1, 1), method=method)
    return sol(PLACE) - 1, sol.status


SAG = PLACE * (1 - PLACE) - WIDTH / 8


def test_spectral_fails_on_a_narrow_pulse():
    with pytest.warns(jf.ConvergenceWarning, match="Adaptive"):
        assert loaded(1.0, jf.Spectral(panels=4))[1] == jf.Status.UNRESOLVED


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.Spectral, jf.Adaptive], ids=lambda x: x.__name__)
def test_a_traced_call_can_ask_for_the_same_and_then_its_derivative_has_it_too(method):
    def solve(load):
        return loaded(load, method(resolution=1e-4))

    program = jax.jit(jax.value_and_grad(solve, has_aux=True))
    (sag, status), slope = jax.tree.map(lambda *x: np.array(x), program(2.0), program(0.0))
    if method is jf.Spectral:
        assert status.tolist() == [jf.Status.UNRESOLVED, jf.Status.ROUGH_DERIVATIVE]
        return
    close(sag, [2 * SAG, 0], atol=2e-8)
    close(slope, SAG, rtol=1e-6)


@pytest.mark.parametrize("method", [jf.Spectral, jf.Adaptive], ids=lambda x: x.__name__)
@pytest.mark.parametrize("resolution", [0, 100, np.nan])
def test_a_resolution_out_of_range_is_refused(method, resolution):
    with pytest.raises(ValueError, match="resolution must lie between"):
        method(resolution=resolution)


@pytest.mark.parametrize(
    ("samples", "rtol", "listed", "most"),
    [(60, 1e-8, False, 4), (3600, 1e-8, False, 4), (3600, 1e-6, True, 1.1)],
)
@pytest.mark.slow
def test_a_logged_current(samples, rtol, listed, most):
    times = np.arange(samples + 1.0)
    current = np.sin(times / 40) + 0.3 * np.random.default_rng(0).normal(size=len(times))
    method = jf.Adaptive(rtol, max_panels=4 * samples + 16, breaks=times[1:-1] if listed else ())
    sol = jf.solve_ivp(
        lambda t, v: jnp.interp(t, times, current), 0.9, (0, samples), 0, method=method
    )

    t = samples * np.random.default_rng(1).random(200)
    bends = np.diff(np.diff(current), prepend=0)
    ramps = np.maximum(t[:, None] - times[:-1], 0).astype(np.longdouble) ** 1.9 @ bends
    exact = current[0] * t**0.9 / gamma(1.9) + ramps.astype(float) / gamma(2.9)
    close(sol(t), exact, atol=rtol * abs(exact).max())
    assert sol.panels <= most * samples


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.Spectral(), jf.Adaptive()], ids=lambda x: type(x).__name__)
def test_a_faint_pulse_counts_as_the_equation_amplifies_it(method):
    def f(t, y, height):
        return 10 * (y - 1) + jnp.where(abs(t - 0.425) < 2e-4, height, 0)

    for height in 5e-6, 5e-7:
        with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
            sol = jf.solve_ivp(f, 1, (0, 1), 1.0, args=(height,), method=method)
        if sol.success or isinstance(method, jf.Adaptive):
            close(sol(1) - 1, height * np.sinh(2e-3) / 5 * np.exp(5.75), atol=1e-8)
