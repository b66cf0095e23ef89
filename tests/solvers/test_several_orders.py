import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, linear, linear_solution, name, order
from scipy.special import digamma, gamma

import jaxfrac as jf


def convection(alpha, method):
    bc = jf.Robin(1, -1 / (alpha - 1), 0.4), 1.7
    return jf.solve_bvp(_convection, alpha, (0, 1), bc, lower_orders=(1,), method=method)


def _convection(t, y, dy):
    return 2 * dy + 3 * y - 1.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "atol"),
    [(jf.Collocation(), 1e-10), (jf.BDF2(), 1e-5), (jf.Trapezoid(), 1e-4), (jf.ABM(), 1e-3)],
)
def test_convection_converges_or_fails_honestly(method, atol):
    sol = convection(1.5, method)
    close([sol.y0, sol(0.5)], [0.418492118278, 0.473674379968], atol=atol)
    # At this order shots grow like exp(1039 t), which no single shooting can follow.
    with pytest.warns(jf.ConvergenceWarning):
        assert not convection(1.1, method).success


def test_square_root_reference():
    sol = jf.solve_ivp(
        lambda t, y: 2.25 * jnp.sqrt(y) + y, 1.5, (0, 1), 1, 2, method=jf.Collocation()
    )
    close(sol(1), 7.99881274836192, atol=1e-10)


@pytest.mark.slow
def test_bagley_torvik_with_steady_forcing():
    def f(t, y, fractional):
        return 8 - 0.5 * fractional - 0.5 * y

    def error(method):
        sol = jf.solve_ivp(f, 2, (0, 1), 0, 0, lower_orders=(1.5,), method=method)
        return sol.y[-1] - 2.95258388003898

    close(error(jf.Collocation()), 0, atol=1e-10)
    coarse, fine = error(jf.BDF2(128)), error(jf.BDF2(512))
    assert abs(fine) < 1e-6
    assert 1.9 < order(coarse, fine) < 2.3  # the term in h^2 is small here, so the next shows


@pytest.mark.slow
def test_bagley_torvik_with_a_pulse():
    def error(method):
        def f(t, y, fractional):
            return jnp.where(t < 1, 8, 0) - fractional - y

        sol = jf.solve_ivp(f, 2, (0, 30), 0, 0, lower_orders=(1.5,), method=method)
        return np.abs(sol(np.array([10, 30])) - np.array([0.531619865859, 0.0358793828826])).max()

    # The jump limits BDF2 to first order, and collocation too unless it falls on a panel's edge.
    close(order(error(jf.BDF2(3000)), error(jf.BDF2(30_000)), refinement=10), 1, atol=0.1)
    assert error(jf.Collocation(30)) < 1e-4


def test_brusselator_with_orders_on_both_sides_of_1():
    def f(t, u):
        x, y = u
        return jnp.array([1 - 4 * x + x**2 * y, 3 * x - x**2 * y])

    method = jf.Collocation(440, 12)
    sol = jf.solve_ivp(f, [1.3, 0.8], (0, 220), [1.2, 2.8], [1, 0], method=method)
    close(sol.y[-1], [1.0097684171, 2.1581264031], atol=2e-6)  # arXiv 2506.04188


@pytest.mark.slow
@pytest.mark.parametrize(("method", "atol"), [(jf.BDF2(256), 3e-5), (jf.Collocation(), 1e-8)])
def test_each_components_order_batches_and_differentiates(method, atol):
    def end(alphas):
        sol = jf.solve_ivp(linear, alphas, (0, 1), [1, 2], [0, 0], args=(-1.0,), method=method)
        return sol(1), sol(1)

    def exact(alphas):
        return linear_solution(1.0, alphas, -1, np.array([1, 2]))

    alphas = np.array([[0.6, 1.4], [1.8, 0.45]])
    jacobian, values = jax.jit(jax.vmap(jax.jacrev(end, has_aux=True)))(alphas)
    close(values, exact(alphas), atol=atol)
    slopes = (exact(alphas + 1e-5) - exact(alphas - 1e-5)) / 2e-5
    close(jacobian, slopes[:, None] * np.eye(2), atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.BDF2(512), jf.Collocation()], ids=name)
def test_lower_orders_batch_and_differentiate(method):
    # With D^1.8 u = 1 the second component integrates D^b u, which is known for every b.
    def end(b):
        sol = jf.solve_ivp(
            lambda t, y, lower: jnp.array([1, lower[0]]), 1.8, (0, 1), [3, 0], [2, 0],
            lower_orders=(b,), method=method,
        )  # fmt: skip
        return sol.y[-1, 1]

    b = np.array([0.4, 1.3])
    terms = [(1, 4.6 - b), (2 * (b <= 1), 3.8 - b)]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(b)
    atol = 1e-10 if isinstance(method, jf.Collocation) else 3e-5
    close(values, sum(c / gamma(x) for c, x in terms), atol=atol)
    close(slopes, sum(c * digamma(x) / gamma(x) for c, x in terms), atol=atol)
