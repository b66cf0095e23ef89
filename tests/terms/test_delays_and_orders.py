"""Delays and variable orders in boundary and terminal problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from problems import close, delayed_decay, gradient_of
from scipy import integrate

import jaxfrac as jf

TIGHT = jf.Spectral(1e-10)
TIMES = np.array([0, 1e-9, 0.2, 0.5, 0.5001, 0.9, 1])


@pytest.mark.slow
def test_a_nonlinear_boundary_problem_agrees_with_scipy():
    """SciPy gets the two halves of the span as a system. The history is the unknown y(0)."""

    def f(t, y, past):
        return y * past + t

    def halves(t, y, p):
        return np.array([y[1], f(t, y[0], p[0]), y[3], f(t + 0.5, y[2], y[0])])

    def joined(a, b, p):
        return np.array([a[0] - p[0], a[1] + 1, a[2] - b[0], a[3] - b[1], b[2] - 2])

    mesh = np.linspace(0, 0.5, 50)
    truth = integrate.solve_bvp(
        halves, joined, mesh, np.ones((4, 50)), [1.0], tol=1e-10, max_nodes=9999
    )
    assert truth.success
    sol = jf.solve_bvp(f, 2, (0, 1), (jf.Neumann(-1), 2), delays=(0.5,), guess=1.0, method=TIGHT)
    close(sol.check()([mesh, mesh + 0.5]), truth.sol(mesh)[::2], atol=2e-10)


@pytest.mark.slow
def test_gradients_of_a_terminal_problem_whose_history_jumps():
    def value(alpha, delay, history):
        options = {"delays": (delay,), "history": history, "method": jf.Spectral(breaks=[0.45])}
        sol = jf.solve_tvp(lambda t, y, past: -past, alpha, (0, 1), 2.0, **options)
        return sol(0.7), sol.status

    def exact(alpha, delay, history):
        unit = delayed_decay(1, alpha, delay, 1, 0)
        y0 = (2 - delayed_decay(1, alpha, delay, 0, history)) / unit
        return delayed_decay(0.7, alpha, delay, y0, history)

    program = jax.jit(jax.value_and_grad(value, (0, 1, 2), has_aux=True))
    (found, status), gradient = program(0.8, 0.4, -1.0)
    assert status == 0
    close(found, exact(0.8, 0.4, -1.0), atol=3e-8)
    close(gradient, gradient_of(exact, [0.8, 0.4, -1.0], 5e-4), atol=1e-6)
    # The edge at the history's jump cannot both follow the delay and stay on the break.
    (found, status), gradient = program(0.8, 0.45, -1.0)
    assert status == jf.Status.ROUGH_DERIVATIVE
    close(found, exact(0.8, 0.45, -1.0), atol=3e-8)


@pytest.mark.slow
def test_a_delay_that_leaves_its_history_again_and_again():
    """y' is 1 while sin(k t) > level, which is when the history is read, and otherwise 0."""

    def value(level, k):
        method = jf.Spectral(1e-4, max_panels=48)
        options = {"delays": (lambda t: t * (1 + (jnp.sin(k * t) - level) / 4),), "history": 1.0}
        sol = jf.solve_ivp(
            lambda t, y, past: [past[1], 0], 1, (0, 1), [0, 0], method=method, **options
        )
        return sol(1)[0], sol.status

    program = jax.jit(jax.value_and_grad(value, has_aux=True))
    (found, status), slope = program(0.5, 4 * np.pi)
    assert status == 0
    close([found, slope], [1 / 3, -1 / (np.pi * np.sqrt(0.75))], atol=1e-6)
    # The sixth jump has no break to follow it.
    (found, status), slope = program(0.5, 6 * np.pi)
    assert status == jf.Status.ROUGH_DERIVATIVE
    close(found, 1 / 3, atol=1e-4)


@pytest.mark.slow
def test_variable_orders_with_a_delay_an_integral_and_an_unknown():
    """y = 1 + t^powers, and the unknown is 3."""
    powers = np.array([1.8, 2.5])

    def alpha(t):
        return jnp.stack([1.8 - 0.5 * t, 1.5 + 0.5 * jnp.sin(3 * t)])

    def f(t, y, past, mean, c):
        rest = powers - alpha(t)
        exact = jnp.exp(gammaln(powers + 1) - gammaln(rest + 1)) * t**rest
        lagged = 1 + (t / 2) ** powers
        return exact + (past - lagged)[::-1] + (mean - 1 - 1 / 2.8) + (c - 3) * t

    def bc(ya, dya, yb, dyb, c):
        return ya - 1, dyb - powers, yb[0] - 2

    options = {"delays": [lambda t: t / 2], "integrals": [jf.Fredholm(lambda t, s, y: y[0])]}
    sol = jf.solve_bvp(
        f, alpha, (0, 1), bc, unknowns=2.0, guess=lambda t: 1 + t**2 * jnp.ones(2), **options
    )
    close(sol.check()(TIMES), 1 + TIMES[:, None] ** powers, atol=2e-8)
    close(sol.unknowns, 3, atol=3e-8)
    close(sol.derivative(0.5), powers * 0.5 ** (powers - 1), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": jf.Adaptive()}, "Adaptive cannot serve a call with delays in a boundary"),
        (
            {"alpha": lambda t: 1.5, "method": jf.BDF2(8)},
            "a variable order in a boundary.*Spectral",
        ),
        ({"alpha": lambda t: 0.5 + t}, "crosses 1"),
        ({"kind": jf.Hadamard()}, "need Caputo's derivative"),
        ({"delays": (-1,)}, "must not be negative"),
        ({"method": jf.Spectral(max_panels=4)}, "too few for 5 breaks"),
    ],
)
def test_mistakes_are_refused_at_once(options, message):
    given = {"alpha": 1.5, "t_span": (0, 1), "bc": (0, 1), "delays": (0.5,)} | options
    with pytest.raises(ValueError, match=message):
        jf.solve_bvp(lambda t, y, past: past, **given)
