"""Conditions that hardly determine y. The answer is right, or it fails, or the default warns."""

import warnings

import jax
import numpy as np
import pytest
import weak_family
from problems import close, mittag_leffler, slow

import jaxfrac as jf


def relaxing(t, y, rate, level):
    return rate * (level - y)


def start_for_an_end_of_one(alpha, rate, slope):
    return 1 - slope * mittag_leffler(-rate, alpha, 2) / mittag_leffler(-rate, alpha)


# alpha, the rate and the level, y'(0), the weights of y(1) and y'(1) with their sum, and y(0).
ROWS = {
    "layer": (1.1, 1e7, 1, 1, (1, 0, 1), start_for_an_end_of_one(1.1, 1e7, 1)),
    "faint layer": (1.01, 1e6, 1, 1e-5, (1, 0, 1), start_for_an_end_of_one(1.01, 1e6, 1e-5)),
    "level": (1.1, 1e5, 1, 0, (0, 1, 0), 1),
    "level, near order 1": (1.001, 1e3, 1, 0, (0, 1, 0), 1),
    "faint slope": (
        1.01,
        950,
        1,
        0,
        (0, 1, 1e-6),
        1 - 1e-6 / (950 * mittag_leffler(-950, 1.01, 1.01)),
    ),
    "nearly Neumann": (1.2, -2.5e-13, 0, -2, (1e-9, 1, -2), 1.99990926),
}


def solve(row, dtype=float, factor=1.0, **options):
    alpha, rate, level, slope, (a, b, value), _ = ROWS[row]
    bc = jf.Neumann(factor * slope), jf.Robin(a, b, factor * value)
    args = float(rate), factor * level
    return jf.solve_bvp(relaxing, dtype(alpha), (0, 1), bc, args=args, **options)


def is_right(row, rtol, **options):
    """Whether it is a success, which must then be right."""
    with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
        sol = solve(row, **options)
    if sol.success:
        close(sol.y0 / options.get("factor", 1), ROWS[row][-1], rtol=rtol)
    return bool(sol.success)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("rule", [None, jf.GlobalNewton()], ids=str)
@pytest.mark.parametrize(("dtype", "rtol"), [(float, 1e-4), (float, 1e-8), (np.float32, 1e-4)])
def test_adaptive(row, rule, dtype, rtol):
    method = jf.Adaptive(rtol, max_panels=384)  # with more, a hopeless search takes minutes
    solved = is_right(row, rtol, dtype=dtype, method=method, shooting=rule)
    # At the rate of "layer", shooting's first residual is more than the end feels of y(0).
    assert solved or rtol < 1e-4 or dtype is np.float32 or rule is not None or row == "layer"


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.0, 1e10, 1e160, 1e-160])
def test_spectral_judges_alike_at_any_scale(factor):
    assert not is_right("nearly Neumann", 1e-8, factor=factor, method=jf.Spectral())


@pytest.mark.slow
@pytest.mark.parametrize("rate", [28.0, np.float32(12)])
def test_the_default_warns_of_a_terminal_value_that_any_start_meets(rate):
    with pytest.warns(jf.AccuracyWarning, match="hardly determine"):
        jf.solve_tvp(relaxing, 1, (0, 1), 1 - np.exp(-rate), args=(rate, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
def test_the_default_is_right_or_warns(row):
    with warnings.catch_warnings(record=True, action="always") as seen:
        sol = solve(row)
    assert seen or abs(sol.y0 / ROWS[row][-1] - 1) < 3e-3


@pytest.mark.parametrize(
    "options",
    [{}, *slow({"method": jf.Collocation(), "shooting": jf.GlobalNewton()})],
    ids=["default", "GlobalNewton"],
)
def test_conditions_that_repeat_each_other(options):
    def repeated(weight, factor, gap):
        def bc(ya, dya, yb, dyb):
            return ya + weight * yb, factor * (ya + weight * yb) - gap

        return jf.solve_bvp(lambda t, y: 1 - y, 1.5, (0, 1), bc, **options)

    for numbers in (0.0, 1.0, 0.0), (0.0, 1.0, 1e-6), (0.7, 3.1, 0.0):
        with pytest.warns(jf.ConvergenceWarning):
            assert not repeated(*numbers).success


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(("alpha", "rate"), [(1.4, 1e6), (1.55, 2e7), (1.3, 2e5)])
def test_a_slope_at_the_end_that_is_lost_in_the_errors_of_a_shot(alpha, rate, dtype):
    """y(0) = 1.5 gives it a size of 1 / rate. Those errors vanish for y(0) = 1."""
    slope = float(-0.5 * rate * mittag_leffler(-rate, alpha, alpha))
    bc, args = (jf.Neumann(0), jf.Neumann(slope)), (rate, 1.0)
    method = jf.Adaptive(4e-3, max_panels=96)
    with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
        sol = jf.solve_bvp(relaxing, dtype(alpha), (0, 1), bc, args=args, method=method)
    assert not sol.success or abs(sol.y0 - 1.5) <= 1.5 * 4e-3


@pytest.mark.slow
@pytest.mark.parametrize("rule", [None, jf.GlobalNewton()], ids=str)
@pytest.mark.parametrize(("alpha", "rate", "rtol"), [(1.4, 8e7, 4e-4), (1.12, 1.2e5, 6e-9)])
def test_a_slope_at_the_end_that_hardly_feels_the_start(alpha, rate, rtol, rule):
    """A spurious mode can meet that condition, and a late secant spans only its rounding."""
    slope = 0.7 * mittag_leffler(-rate, alpha) - 0.6 * rate * mittag_leffler(-rate, alpha, alpha)
    bc = jf.Robin(0, 1, 0.7), jf.Robin(0, 1, slope)
    options = {"args": (rate, 1.0), "method": jf.Adaptive(rtol, max_panels=384), "shooting": rule}
    with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
        sol = jf.solve_bvp(relaxing, alpha, (0, 1), bc, **options)
    assert not sol.success or abs(sol.y0 - 1.6) <= 1.6 * rtol


@pytest.mark.slow
def test_spectral_lets_no_component_hide_the_weak_condition_of_another():
    """The end feels 1e-7 of the first component's start, which float32 cannot resolve."""
    alpha, rate, level = np.float32([[1.0010371, 1.5], [78.645, 0.339], [0, 3.436e10]])
    left = jf.Robin(*np.float32([[0, 1], [1, 0.14], [-0.1542, 3.762e10]]))
    right = jf.Robin(*np.float32([[1, 1], [-9236, 0], [-0.03342, 5.536e10]]))
    options = {"args": (rate, level), "method": jf.Spectral(8.556e-4, panels=8)}
    with pytest.warns(jf.ConvergenceWarning):
        assert not jf.solve_bvp(relaxing, alpha, (0, 1), (left, right), **options).success


@pytest.mark.slow
def test_adaptive_lets_no_component_hide_the_stiff_decay_of_another():
    """The slope at the end feels 1e-7 of the first component's start, which is 0.219."""
    alpha, rate, level = np.float32([[1.3793106, 1.000018], [4968218.5, 0.115866646], [1, 0.5]])
    left = jf.Robin(*np.float32([[1, 1], [2848293, 21.780754], [-751965.75, 7.797559]]))
    right = jf.Robin(*np.float32([[0, 1], [1, 0], [-4.3005503e-08, 0.8436253]]))
    options = {"args": (rate, level), "method": jf.Adaptive(1.5202735e-3, max_panels=384)}
    with warnings.catch_warnings(action="ignore", category=jf.ConvergenceWarning):
        sol = jf.solve_bvp(relaxing, alpha, (0, 1), (left, right), **options)
    assert not sol.success or abs(sol.y0[0] - 0.21906434) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("by_function", [False, True])
def test_spectral_takes_no_defect_at_the_end_for_a_hold_on_the_slope(by_function):
    """Near order 1, the data of 1 + 0.75 E(-100 t^alpha) are within 2e-5 of those of y = 1."""
    alpha, rate, slope = 1.00010347, -100.04455354, 6.42912874e-7
    u = weak_family.basis(alpha, rate).astype(float)
    y = u @ [0.75, slope]
    b = -16.68655893
    value = 1 + y[-3] + b * y[-1]
    bc = jf.Robin(0, 1, slope), jf.Robin(1, b, value)
    if by_function:
        bc = jf.Conditions(lambda y: (y.derivative(0) - slope, y(1) + b * y.derivative(1) - value))

    def solve(rtol):
        method = jf.Spectral(rtol)
        return jf.solve_bvp(weak_family.linear, alpha, (0, 1), bc, args=(rate, 1.0), method=method)

    rtols = np.geomspace(1e-2, 1e-4, 9)
    sol = jax.jit(jax.vmap(solve))(rtols)
    assert (~sol.success | (abs(sol.y0 - 1.75) <= 1.75 * rtols)).all()
