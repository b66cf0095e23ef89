"""Problems whose f, or its slope, is infinite at t0."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import THOMAS_FERMI_SLOPE, close, name, slow, thomas_fermi, xue_bai, xue_bai_solution

import jaxfrac as jf


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (jf.Collocation(graded=4), 1e-5),
        *slow((jf.ABM(1024), 2e-2), (jf.Collocation(graded=0), 1e-3)),
    ],
    ids=name,
)
def test_xue_and_bai(method, error):
    sol = jf.solve_ivp(xue_bai, [0.5, 0.2, 0.6], (0, 5), [1, 0.5, 0.3], method=method)
    close(sol.y, xue_bai_solution(sol.t), atol=error)


def test_equal_steps_say_why_they_fail():
    with pytest.warns(jf.ConvergenceWarning, match="f is infinite or NaN at t0.*Collocation"):
        sol = jf.solve_bvp(thomas_fermi, 2, (0, 1), (1, 0), method=jf.Trapezoid(8))
    assert sol.status == jf.Status.NON_FINITE
    with pytest.warns(jf.ConvergenceWarning, match="became NaN"):
        jf.solve_ivp(lambda t, y: jnp.nan, 1, (0, 1), 0, method=jf.Trapezoid(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "bc", "slope"),
    [(thomas_fermi, (1, 0), THOMAS_FERMI_SLOPE), (lambda t, y: t**-0.9, (0, 1 / 0.11), 0)],
)
def test_the_estimate_covers_the_slope(f, bc, slope):
    sol = jf.solve_bvp(f, 2, (0, 1), bc, method=jf.Collocation(), estimate_error=True)
    assert 1e-5 < np.abs(sol.dy0 - slope) < sol.error < 1.2 * np.abs(sol.dy0 - slope)
