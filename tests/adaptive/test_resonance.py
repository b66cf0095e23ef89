"""Next to a resonance, the conditions hardly fix the slope. A success must still be accurate."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import resonant_family
from problems import close
from scipy.special import erfcx

import jaxfrac as jf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shooting", "dtype", "end", "count"),
    [
        ("Spectral", None, "float32", "Neumann", 1024),
        ("Spectral", None, "float64", "Robin", 1024),
        ("Adaptive", jf.Secant(), "float64", "Dirichlet", 128),
        ("Adaptive", jf.GlobalNewton(), "float64", "Dirichlet", 128),
    ],
)
def test_successes_are_within_their_tolerance(method, shooting, dtype, end, count):
    found = resonant_family.run(dtype, end, count, 0, method, shooting)
    errors = found["error"][found["status"] == jf.Status.SUCCESS]
    assert len(errors) > count / 8  # most of these tolerances are out of reach
    assert errors.max() <= 1


@pytest.mark.slow
def test_a_stiff_decay_damps_rounding_as_much_as_the_terminal_value_amplifies_it():
    for rate in 1e2, 1e5, 1e7:
        sol = jf.solve_tvp(
            lambda t, y, k: -k * y, 0.5, (0, 1), 1.0, args=(rate,), method=jf.Adaptive(1e-10)
        )
        close(sol.y0 * erfcx(rate), 1, atol=1e-10)


@pytest.mark.slow
def test_a_component_that_stays_zero_is_not_tried_for_resonance():
    rates, ends = jnp.array([-1.0, -3000.0]), (np.zeros(2), np.array([1.0, 0.0]))
    sol = jf.solve_bvp(lambda t, y: rates * y, 1.7, (0, 1), ends, method=jf.Spectral())
    close(sol.dy0, [1 / jf.mittag_leffler(-1.0, 1.7, 2), 0], atol=1e-8)


@pytest.mark.slow
def test_in_float32_newton_keeps_the_digits_of_a_stiff_terminal_problem():
    """The estimate is mostly rounding here, so a processor's last digits may fail one of these."""
    options = {"method": jf.Adaptive(), "shooting": jf.GlobalNewton()}
    statuses = []
    for rate in np.float32([1e3, 3e3, 5e3, 7e3, 1e4]):
        with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
            sol = jf.solve_tvp(lambda t, y, k: -k * y, 0.5, (0, 1), 1.0, args=(rate,), **options)
        assert sol.y.dtype == np.float32
        close(float(sol.y0) * erfcx(float(rate)), 1, atol=1e-4)
        statuses.append(int(sol.status))
    assert statuses.count(jf.Status.SUCCESS) >= 3
    assert set(statuses) <= {jf.Status.SUCCESS, jf.Status.SINGULARITY}
