"""Where a solve to a tolerance is differentiated, success covers the derivative too."""

import jax
import jax.numpy as jnp
import known_derivatives
import numpy as np
import pytest
from jax import lax
from problems import close, name, slow

import jaxfrac as jf

# y shows nothing of what its derivative in c does, at c = 0.
RATES = {
    "ringing": lambda t, y, c: -100 * (y + c),
    "forced": lambda t, y, c: c * jnp.sin(100 * t) - y,
    "switched": lambda t, y, c: c * (t > 0.3) - y,
    "faint": lambda t, y, c: 1e-9 * c * jnp.sin(100 * t) - y,
    "too fast": lambda t, y, c: c * jnp.sin(1e5 * t) - y,
    "draining": lambda t, y, c: -(0.5 + c) * jnp.sqrt(y),
}


@jax.jit
def gradient(index, alpha, end, y0):
    def solved(y0, c):
        def f(t, y):
            return lax.switch(index, list(RATES.values()), t, y, c)

        sol = jf.solve_ivp(f, alpha, (0, end), y0, 0, method=jf.Adaptive(1e-8))
        return sol(end), sol.status

    return jax.value_and_grad(solved, (0, 1), has_aux=True)(y0, 0.0)


@pytest.mark.slow
def test_a_derivative_that_is_rougher_than_y():
    def run(problem, *given):
        (value, status), both = gradient(list(RATES).index(problem), *map(float, given))
        return value, jf.Status(int(status)).name, *both

    value, status, in_y0, _ = run("ringing", 1.98, 50, 0)
    assert (value, status) == (0, "SUCCESS")
    close(in_y0, -0.000279443857, atol=1e-9)

    relaxed = jf.mittag_leffler(-(10**0.7), 0.7)
    for problem, factor in ("forced", 1), ("faint", 1e-9):
        value, status, in_y0, in_c = run(problem, 0.7, 10, 1)
        assert status == "SUCCESS"
        close([value, in_y0, in_c / factor], [relaxed, relaxed, -0.0034980895], atol=1e-9)

    for alpha in 0.9, 0.45:
        _, status, _, in_c = run("switched", alpha, 1, 1)
        assert status == "SUCCESS"
        close(in_c, 1 - jf.mittag_leffler(-(0.7**alpha), alpha), atol=1e-7)

    value, status, _, in_c = run("too fast", 0.7, 10, 1)
    assert status == "ROUGH_DERIVATIVE"
    assert np.isnan(in_c)
    close(value, relaxed, atol=1e-8)

    # y = (sqrt(y0) - (0.5 + c) t / 2)^2. At y = 0 the slope of f is infinite.
    _, status, in_y0, in_c = run("draining", 1, 1, 1)
    close([in_y0, in_c], [0.75, -0.75], atol=1e-7)
    assert run("draining", 1, 1, 0)[:2] == (0, "ROUGH_DERIVATIVE")


@pytest.mark.slow
def test_a_derivative_that_is_undefined_at_one_node_gets_other_nodes():
    def solved(c, hole):
        def f(t, y):  # at the hole, its derivative in c is 0 times infinity
            return y + c + 0 * jnp.sqrt(jnp.where(abs(t - hole) < 1e-12, c, 1))

        options = {"method": jf.Adaptive(1e-8), "shooting": jf.GlobalNewton()}
        sol = jf.solve_bvp(f, 2, (0, 1), (1, 1), **options)
        return sol(0.5), (sol.status, sol._on_panels.offsets[6], sol._on_panels.widths[6])

    derivative = jax.jit(jax.jacfwd(solved, has_aux=True))
    _, (_, offset, width) = derivative(0.0, -1.0)
    node = offset + width * (np.polynomial.legendre.leggauss(16)[0][5] + 1) / 2
    in_c, (status, _, narrower) = derivative(0.0, float(node))
    assert jf.Status(int(status)).name == "SUCCESS"
    assert narrower != width
    close(in_c, 1 / np.cosh(0.5) - 1, atol=1e-8)


def beam(c, frequency, method):
    options = {
        "method": method,
        "shooting": jf.Secant() if isinstance(method, jf.Adaptive) else None,
    }
    sol = jf.solve_bvp(lambda t, y: c * jnp.sin(frequency * t), 2, (0, 1), (0, 1), **options)
    return sol(0.3), sol.status


def in_amplitude(frequency):
    return (0.3 * np.sin(frequency) - np.sin(0.3 * frequency)) / frequency**2


@pytest.mark.parametrize("method", slow(jf.Spectral(), jf.Adaptive()), ids=name)
def test_an_unresolved_derivative_is_nan_unless_it_is_masked(method):
    def total(c, weights):
        values, status = jax.vmap(lambda frequency: beam(c, frequency, method))(frequencies)
        return jnp.where(weights, values, 0).sum(), status

    frequencies = np.array([3, 300, 1e6])
    program = jax.jit(jax.grad(total, has_aux=True))
    gradient, status = program(0.0, np.ones(3, bool))
    rough = [False, isinstance(method, jf.Spectral), True]
    assert status.tolist() == [jf.Status.ROUGH_DERIVATIVE * x for x in rough]
    assert np.isnan(gradient)
    close(program(0.0, status == 0)[0], in_amplitude(frequencies)[status == 0].sum(), atol=1e-12)


@pytest.mark.slow
def test_forward_mode_is_checked_too():
    def along(frequency):
        return jax.jvp(lambda c: beam(c, frequency, jf.Spectral()), (0.0,), (1.0,), has_aux=True)

    _, slopes, status = jax.jit(jax.vmap(along))(np.array([3, 300.0]))
    assert status.tolist() == [0, jf.Status.ROUGH_DERIVATIVE]
    close(slopes[0], in_amplitude(3), atol=1e-12)
    assert np.isnan(slopes[1])


@pytest.mark.slow
def test_a_sample_of_the_benchmark():
    found = known_derivatives.run("boundary", "reverse", 16, 7, "Spectral")
    assert (found["status"] == 0).mean() > 0.7
    assert found["error"][found["status"] == 0].max() < 1


@pytest.mark.slow
def test_a_forward_derivative_of_spectral_survives_a_stalled_iteration():
    """Among the fastest oscillations that it solves, some directions stall and others do not."""
    found = known_derivatives.run("boundary", "forward", 1000, 2, "Spectral", dense=[0.3, 0.7])
    assert (found["status"] == 0).mean() > 0.8
    assert found["error"][found["status"] == 0].max() < 0.5


@pytest.mark.parametrize("method", slow(jf.Spectral(1e-6), jf.Adaptive(1e-6)), ids=name)
def test_a_brief_input_hides_no_other_and_a_rough_member_spoils_no_other(method):
    def end(a, b, c, root):
        def f(t, y):
            return a * jnp.exp(-t / 0.003) + b * jnp.sin(400 * t) + jnp.sqrt(c * root)

        sol = jf.solve_ivp(f, 1, (0, 1), 1, method=method)
        return jnp.where(sol.success, sol(1), 0), sol.status

    gradient, status = jax.jit(jax.grad(lambda p: end(*p, 1.0, 1.0), has_aux=True))(np.zeros(2))
    if isinstance(method, jf.Adaptive):
        close(gradient, [0.003, (1 - np.cos(400)) / 400], rtol=1e-6)
        return
    assert status == jf.Status.ROUGH_DERIVATIVE

    def total(c):  # the slope of sqrt(c * root) in c is NaN at root = 0
        values, status = jax.vmap(lambda root: end(0.0, 0.0, c, root))(np.array([1.0, 0]))
        return values.sum(), status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert status.tolist() == [0, jf.Status.ROUGH_DERIVATIVE]
    close(gradient, 0.5, atol=1e-6)


@pytest.mark.slow
def test_a_derivative_that_vanishes_at_an_equilibrium_is_rounding():
    def middle(alpha, rate):
        options = {"method": jf.Adaptive(1e-4), "shooting": jf.Secant()}
        return jf.solve_bvp(lambda t, y: rate * (y - 3), alpha, (0, 1), (3, 3), **options)(0.5)

    alphas, rates = np.meshgrid(np.linspace(1.5, 1.95, 8), -np.geomspace(15, 300, 8))
    close(jax.jit(jax.vmap(jax.grad(middle, (0, 1))))(alphas.ravel(), rates.ravel()), 0, atol=1e-9)
