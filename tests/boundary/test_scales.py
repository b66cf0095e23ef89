"""Each condition has a scale of its own, and data may have any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, slow
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxfrac as jf

SLOPE = 0.81327871  # of y'' = 3 y^2 with y(0) = 0 and y(1) = 1
WHOLE_SPAN = {"method": jf.Collocation(), "shooting": jf.GlobalNewton()}
WAYS = {
    "default": {},
    "Collocation": WHOLE_SPAN,
    "Spectral": {"method": jf.Spectral()},
    "Secant": {"method": jf.Adaptive(), "shooting": jf.Secant()},
}


def beside_a_constant(t, y):
    return jnp.array([3 * y[0] ** 2, 0])


@pytest.mark.parametrize("way", ["default", *slow(*list(WAYS)[1:])])
def test_a_large_component_leaves_the_condition_of_another_in_force(way):
    for constant in 1.0, 1e16, 1e100:
        bc = [0, constant], [1, constant]
        sol = jf.solve_bvp(beside_a_constant, 2, (0, 1), bc, **WAYS[way])
        close([sol.dy0[0], sol.y[-1, 0]], [SLOPE, 1], atol=2e-6 if way == "default" else 1e-8)


@pytest.mark.slow
def test_the_same_in_float32():
    sol = jf.solve_bvp(beside_a_constant, 2, (0, 1), np.float32([[0, 1e7], [1, 1e7]]))
    close([sol.dy0[0], sol.y[-1, 0]], [SLOPE, 1], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["default", "Collocation"])
def test_a_component_that_is_only_the_rounding_of_others(way):
    def f(t, y):
        return jnp.array([3 * y[0] ** 2, 9 * y[1] ** 2, y[0] - 3 * y[1]])

    sol = jf.solve_bvp(f, 2, (0, 1), (0, [1, 1 / 3, 0]), **WAYS[way])
    close(sol.dy0, [SLOPE, SLOPE / 3, 0], atol=2e-6)


def by_function(weight, left, right, scale):
    """y'' = y. `weight` mixes in the value at t0 for its slope."""

    def bc(ya, dya, yb, dyb):
        return scale * (weight * ya + (1 - weight) * dya - left), weight * yb + (
            1 - weight
        ) * dyb - right

    return jf.solve_bvp(lambda t, y: y, 2, (0, 1), bc)


@pytest.mark.slow
def test_a_condition_times_a_large_number():
    close(by_function(1.0, 0.0, 3.0, 1e20).dy0, 3 / np.sinh(1), rtol=1e-6)


@pytest.mark.parametrize("size", [1e22, 1e-30, 1e160, 1e-170])
@pytest.mark.parametrize("way", ["default", *slow("function", *list(WAYS)[1:])])
def test_neumann_data_of_any_size(way, size):
    for left, right in (0.0, 1.0), (1.0, 0.0), (1.0, 2.0):
        if way == "function":
            sol = by_function(0.0, size * left, size * right, 1.0)
        else:
            bc = jf.Neumann(size * left), jf.Neumann(size * right)
            sol = jf.solve_bvp(lambda t, y: y, 2, (0, 1), bc, **WAYS[way])
        close(sol.y0 / size, (right - left * np.cosh(1)) / np.sinh(1), atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["Collocation", "Spectral"])
def test_a_nonlinear_condition_in_other_units_than_y(way):
    """A first step solves the linear equation, and leaves a residual that is small beside y."""
    for unit in 1.0, 1e15, 1e-15:

        def bc(ya, dya, yb, dyb, unit=unit):
            return ya / unit - 1, (yb / unit) ** 3 - 8

        sol = jf.solve_bvp(lambda t, y: y, 2, (0, 1), bc, guess=(unit, 0.5 * unit), **WAYS[way])
        close(sol.dy0 / unit, (2 - np.cosh(1)) / np.sinh(1), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jf.Spectral(), jf.Spectral(adapt=True)], ids=["shared", "adapt"]
)
def test_a_condition_that_is_flat_at_zero_times_any_number(method):
    for factor in 1.0, 1e-10, 1e-30, 1e30:

        def bc(ya, dya, yb, dyb, factor=factor):
            return ya, factor * (yb**3 - 8)

        sol = jf.solve_bvp(lambda t, y: -y, 2, (0, 1), bc, guess=(0.0, 1.0), method=method)
        close(sol.dy0, 2 / np.sin(1), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfrac.ConvergenceWarning")
def test_a_condition_that_flattens_on_the_way_to_its_root_is_met_or_fails():
    method = jf.Spectral(panels=6)
    for end in -3.0, -20.0, -28.0, -60.0:

        def bc(ya, dya, yb, dyb, end=end):
            return ya, jnp.exp(yb) - jnp.exp(end)

        sol = jf.solve_bvp(lambda t, y: -y, 2, (0, 1), bc, guess=(0.0, 1.0), method=method)
        assert sol.success or end < -3
        if sol.success:
            close(sol.dy0, end / np.sin(1), rtol=1e-8)


@pytest.mark.slow
def test_a_guess_that_is_far_larger_than_the_solution():
    """By its first integral, y'' = 5 tanh y has this slope at 0 if it rises from 0 to 1."""

    def span(slope):
        return quad(lambda y: (slope**2 + 10 * np.log(np.cosh(y))) ** -0.5, 0, 1, epsabs=1e-13)[0]

    slope = brentq(lambda slope: span(slope) - 1, 0.1, 1, xtol=1e-13)
    for height in 1.0, 1e13, 1e20, 1e60:
        options = WHOLE_SPAN | {"guess": lambda t, height=height: height * t * (1 - t)}
        sol = jf.solve_bvp(lambda t, y: 5 * jnp.tanh(y), 2, (0, 1), (0, 1), **options)
        close(sol.dy0, slope, atol=1e-9)


@pytest.mark.slow
def test_only_a_solution_that_is_zero_is_taken_for_zero():
    for end in 0.0, 1e-40:
        sol = jf.solve_bvp(lambda t, y: y, 2, (0, 1), (0, end), guess=jnp.cos, **WHOLE_SPAN)
        close(sol.dy0, end / np.sinh(1), rtol=1e-9)


@pytest.mark.slow
def test_f_is_not_tried_at_zero_unless_y_comes_near_it():
    seen = []

    def f(t, y):
        jax.debug.callback(lambda y: seen.append(np.nanmin(y, initial=1)), y)
        return y

    sol = jf.solve_bvp(f, 2, (0, 1), (1, np.e), **WHOLE_SPAN)
    close(sol.dy0, 1, rtol=1e-9)
    assert min(seen) > 0.5


@pytest.mark.slow
def test_a_tiny_component_that_depends_on_a_large_one():
    for size in 1.0, 1e-24:

        def f(t, y, size=size):
            return jnp.array([0, 3 * y[0] * y[1] ** 2 / size])

        sol = jf.solve_bvp(f, 2, (0, 1), ([1, 0], [1, size]), **WHOLE_SPAN)
        close(sol.dy0[1] / size, SLOPE, atol=1e-8)


@pytest.mark.slow
def test_a_condition_times_a_small_number_is_not_singular():
    bc = 0, jf.Robin(1e-15, 0, 1e-15)
    sol = jf.solve_bvp(lambda t, y: -y, 2, (0, 1), bc, guess=lambda t: 0 * t, **WHOLE_SPAN)
    close(sol.dy0, 1 / np.sin(1), rtol=1e-9)


@pytest.mark.slow
def test_a_large_component_does_not_excuse_a_resonance_of_another():
    def f(t, y):
        return jnp.array([-(np.pi**2) * y[0], 0])

    with pytest.warns(jf.ConvergenceWarning):
        sol = jf.solve_bvp(f, 2, (0, 1), ([0, 1e12], [1, 1e12]), method=jf.Collocation())
    assert not sol.success
