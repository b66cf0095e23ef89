import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import RULES, close, linear, mittag_leffler, name, order

import jaxfrac as jf

ALPHA, RATE = 1.6, -0.7


def ends(y0=1.0, dy0=0.5, rate=RATE):
    """y(1) and y'(1) of D^ALPHA y = rate y."""
    level, slope = mittag_leffler(rate, ALPHA), mittag_leffler(rate, ALPHA, 2)
    return y0 * level + dy0 * slope, y0 * rate * mittag_leffler(rate, ALPHA, ALPHA) + dy0 * level


YB, DYB = map(float, ends())


def coupled(ya, dya, yb, dyb):
    return ya * yb + ya - YB - 1, dyb - dya - DYB + 0.5


CONDITIONS = {
    "dirichlet-neumann": (1, jf.Neumann(DYB)),
    "neumann-dirichlet": (jf.Neumann(0.5), jf.Dirichlet(YB)),
    "robin-robin": (jf.Robin(2, -1, 1.5), jf.Robin(1, 3, YB + 3 * DYB)),
    "function": coupled,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "bc"),
    [(jf.BDF2, bc) for bc in CONDITIONS] + [(jf.ABM, "robin-robin"), (jf.Trapezoid, "robin-robin")],
)
def test_each_condition_converges_at_second_order(kind, bc):
    def error(steps):
        sol = jf.solve_bvp(linear, ALPHA, (0, 1), CONDITIONS[bc], args=(RATE,), method=kind(steps))
        return abs(sol.y0 - 1) + abs(sol.dy0 - 0.5)

    # On coarser grids a term in h^(1 + ALPHA) makes the order look higher.
    close(order(error(1024), error(8192), refinement=8), 2, atol=0.1)


@pytest.mark.slow
def test_robin_coefficients_batch_and_differentiate_zeros_included():
    def initial_values(p):
        bc = jf.Robin(*p[:3]), jf.Robin(*p[3:])
        sol = jf.solve_bvp(linear, ALPHA, (0, 1), bc, args=(RATE,), method=jf.Collocation())
        return (jnp.stack([sol.y0, sol.dy0]),) * 2

    basis = np.array([ends(1, 0), ends(0, 1)]).T

    def exact(p):
        return jnp.linalg.solve(jnp.stack([p[:2], p[3:5] @ basis]), p[2::3])

    points = np.array(
        [[2, -1, 1, 1, 3, 2], [2, 0, 1, 0, 3, 2], [0, 2, 1, 0, 1, 2], [1, 1e-13, 1, 1, 0, 2.0]]
    )
    derivatives, values = jax.jit(jax.vmap(jax.jacrev(initial_values, has_aux=True)))(points)
    close(values, jax.jit(jax.vmap(exact))(points), atol=1e-10)
    close(derivatives, jax.jit(jax.vmap(jax.jacfwd(exact)))(points), atol=1e-9)


def test_a_guess_starts_what_the_left_condition_leaves_free():
    def solve(b):
        bc = jf.Robin(1, b, 1 + b / 2), YB
        return jf.solve_bvp(linear, ALPHA, (0, 1), bc, args=(RATE,), guess=0.7, method=jf.BDF2(48))

    for b, free in [(1, "y0"), (1e-5, "y0"), (0, "dy0")]:
        sol = solve(b)
        close([sol.guesses[0], sol.guesses[-1]], [0.7, getattr(sol, free)], atol=1e-10)


@pytest.mark.slow
def test_periodic_conditions_batch_and_differentiate():
    def start(amplitude, jump):
        sol = jf.solve_bvp(
            lambda t, y: y - amplitude * jnp.cos(t), 2, (0, 2 * np.pi),
            lambda ya, dya, yb, dyb: jnp.array([yb - ya, dyb - dya - jump]),
            method=jf.Collocation(graded=0),
        )  # fmt: skip
        return sol.y0, sol

    run = jax.jit(jax.vmap(jax.value_and_grad(start, (0, 1), has_aux=True)))
    (y0, sols), derivatives = run(np.array([2.0, 3.0]), np.zeros(2))
    close(y0, [1, 1.5], atol=1e-11)
    close(derivatives, [[0.5, 0.5], [0.5 / np.tanh(np.pi)] * 2], atol=1e-10)
    assert (sols.guesses.shape, sols.residuals.shape) == ((2, 64, 2), (2, 64, 2))


def test_nonlinear_neumann_reference():
    sol = jf.solve_bvp(
        lambda t, y: y**2 - t, 1.4, (0, 1), (0.5, jf.Neumann(-0.25)), method=jf.Collocation()
    )
    close([sol.dy0, sol(0.5)], [0.155443405384, 0.605860267439], atol=1e-10)


@pytest.mark.slow
def test_a_coupled_linear_system_matches_mittag_leffler_with_its_gradient():
    matrix, left, right = (
        np.array([[-2.0, 1], [0.5, -1]]),
        np.array([1.0, 0]),
        np.array([[0.5, 2]] * 2),
    )
    rates, modes = map(np.real, np.linalg.eig(matrix))

    def of_matrix(beta):
        return modes @ np.diag(mittag_leffler(rates, ALPHA, beta)) @ np.linalg.inv(modes)

    def slope(right):
        sol = jf.solve_bvp(
            lambda t, y: matrix @ y, ALPHA, (0, 1), (left, right), method=jf.Collocation(4, 12)
        )
        return sol.dy0, sol.dy0

    jacobian, slopes = jax.jit(jax.vmap(jax.jacrev(slope, has_aux=True)))(right * [[1], [-1]])
    inverse = np.linalg.inv(of_matrix(2))
    close(slopes, (right * [[1], [-1]] - of_matrix(1) @ left) @ inverse.T, atol=1e-10)
    close(jacobian, [inverse] * 2, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES, ids=name)
def test_a_system_is_damped_past_blow_ups(rule):
    # Troesch's problem and a harmless one, in rotated coordinates.
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])

    def f(t, y):
        u = rotation @ y
        return rotation.T @ jnp.array([5 * jnp.sinh(5 * u[0]), 0])

    sol = jf.solve_bvp(
        f, 1.7, (0, 1), (0, rotation.T @ [1, 2]), shooting=rule, method=jf.BDF2(2048)
    )
    assert np.isnan(sol.residuals).any()
    close(rotation @ sol.dy0, [0.00888675931308, 2], rtol=1e-3)


@pytest.mark.slow
def test_terminal_value_references():
    sol = jf.solve_tvp(
        lambda t, y: jnp.sin(t * y) / (t + 1), 0.7, (0, 20), 0.83605652857767,
        method=jf.Collocation(40),
    )  # fmt: skip
    close(sol.y0, 1, atol=1e-10)
    sols = jf.find_solutions(
        linear, 0.3, (0, 7), 0.6476128469955936, (0, 5), args=(-1.5,), samples=4, max_solutions=2
    )
    close(sols[sols.success].y0, [2.8], atol=1e-5)


@pytest.mark.slow
def test_terminal_values_batch_and_differentiate():
    def start(alpha, y_end):
        return jf.solve_tvp(linear, alpha, (0, 7), y_end, args=(-1.5,), method=jf.Collocation()).y0

    def exact(alpha, y_end):
        return y_end / mittag_leffler(-1.5 * 7**alpha, alpha)

    alphas, y_end = np.array([0.3, 0.8]), np.array([0.6476128469955936, 1])
    y0, (in_alpha, in_end) = jax.jit(jax.vmap(jax.value_and_grad(start, (0, 1))))(alphas, y_end)
    close(y0, [2.8, exact(0.8, 1)], atol=1e-10)
    close(in_end, exact(alphas, 1), rtol=1e-10)
    close(in_alpha, (exact(alphas + 1e-6, y_end) - exact(alphas - 1e-6, y_end)) / 2e-6, rtol=1e-7)
