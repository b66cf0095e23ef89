import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads
from problems import (
    PAPER_DERIVATIVES,
    PAPER_POINT,
    SMALL_METHODS,
    close,
    linear,
    mittag_leffler,
    mp_mittag_leffler,
    name,
    paper,
    slow,
)

import jaxfrac as jf


@pytest.mark.parametrize(
    ("method", "atol"), [*slow((jf.BDF2(4096), 1e-5)), (jf.Collocation(), 1e-9)]
)
def test_the_papers_five_derivatives(method, atol):
    slope = jax.grad(lambda point: paper(*point, method=method, tol=1e-13).dy0)
    close(jax.jit(slope)(np.array(PAPER_POINT)), PAPER_DERIVATIVES, atol=atol)


@pytest.mark.slow
def test_every_input_against_the_closed_form():
    def value(p):
        alpha, t0, t1, b0, b1, rate, t = p
        # `rate` reaches f through its closure.
        sol = jf.solve_bvp(
            lambda t, y: rate * y, alpha, (t0, t1), (b0, b1), method=jf.Collocation()
        )
        return sol(t)

    def exact(alpha, t0, t1, b0, b1, rate, t):
        def basis(s):
            z = rate * s**alpha
            return mp_mittag_leffler(z, alpha, 1), s * mp_mittag_leffler(z, alpha, 2)

        (level_end, slope_end), (level, slope) = basis(t1 - t0), basis(t - t0)
        return b0 * level + (b1 - b0 * level_end) / slope_end * slope

    point = [1.4, 0.5, 2.0, 1.0, -0.5, -0.8, 1.1]
    expected = [float(mpmath.diff(exact, point, unit)) for unit in np.eye(7, dtype=int).tolist()]
    close(jax.jit(jax.grad(value))(np.array(point)), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", SMALL_METHODS[:3], ids=name)
def test_no_nan_at_the_first_point_or_from_padding(method):
    def f(t, y, rate):
        return rate * y + 0 * jnp.sqrt(t)

    def end(alpha, t1, y0, rate):
        sol = jf.solve_ivp(f, alpha, (0, t1), y0, 0, args=(rate,), method=method)
        return sol.y[-1] + 0 * (sol.y.sum() + sol(0.0) + sol(t1))

    def exact(alpha, t1, y0, rate):
        return y0 * mp_mittag_leffler(rate * t1**alpha, alpha)

    gradient = jax.jit(jax.grad(end, range(4)))
    for alpha in (0.5, 1.0, 2.0):
        point = [alpha, 1.0, 2.0, -1.0]
        expected = [float(mpmath.diff(exact, point, u)) for u in np.eye(4, dtype=int).tolist()]
        close(gradient(*point), expected, atol=3e-3 if alpha < 1 else 6e-4)


@pytest.mark.slow
def test_the_derivative_is_right_when_the_first_guess_is_the_answer():
    def slope(b1):
        sol = jf.solve_bvp(linear, 1.5, (0, 1), (0, b1), args=(-1.0,), method=SMALL_METHODS[3])
        return sol.dy0, sol.shots

    derivative, shots = jax.grad(slope, has_aux=True)(0.0)
    assert shots == 1
    close(derivative, 1 / mittag_leffler(-1, 1.5, 2), rtol=1e-7)


@pytest.mark.slow
def test_fast_growth_keeps_the_digits_of_the_derivative():
    def end(t1):
        return jf.solve_ivp(linear, 1, (0, t1), 1, args=(1.0,), method=jf.Trapezoid(1000)).y[-1]

    # The trapezoidal rule multiplies by (2 + h) / (2 - h) at each step.
    value, slope = jax.jit(jax.value_and_grad(end))(100.0)
    close([value, slope], np.array([1, 4 / 3.99]) * (2.1 / 1.9) ** 1000, rtol=1e-10)


def test_f_may_use_complex_numbers_inside():
    def growth(t, y, rate):
        turn = jnp.exp(1j * rate * y)
        return (rate * y * turn * turn.conj()).real

    def end(rate):
        return jf.solve_ivp(growth, 1, (0, 1), 1, args=(rate,), method=SMALL_METHODS[3]).y[-1]

    close(jax.jit(jax.grad(end))(0.5), np.exp(0.5), rtol=1e-11)


@pytest.mark.slow
def test_a_module_in_args_inside_scan():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(network, eqx.is_array)

    @jax.jit
    def loss(weights):
        def stage(y, _):
            args = (eqx.combine(weights, rest), "a label")
            sol = jf.solve_bvp(
                lambda t, y, net, _: net(y), 1.5, (0, 1), (y, 1), args=args, method=jf.BDF2(12)
            )
            return sol(0.5), None

        return jax.lax.scan(stage, 0.0, length=2)[0]

    check_grads(loss, (weights,), order=1, modes=["rev"], atol=1e-7, rtol=1e-7)
