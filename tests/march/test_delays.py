"""Delay equations, against series, reference values and the method of steps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from problems import close, delayed_decay, gradient_of, linear_solution
from scipy.special import gammaln

import jaxfrac as jf

TIGHT = jf.Adaptive(1e-11)


def lagging(t, y, past, linear, logistic):
    return linear * past + logistic * y * (1 - past)


def solve(alpha, delay, end, y0=1.0, history=1.0, args=(-1.0, 0.0), method=TIGHT):
    options = {"delays": (delay,), "history": history, "args": args, "method": method}
    return jf.solve_ivp(lagging, alpha, (0, end), y0, 0.0, **options)


def test_the_reference_values():
    close(solve(0.5, 1.0, 5)([2, 5]), [0.404230878394269, 0.267146271531011], 1e-11)
    close(solve(0.9, 1.0, 10, 0.5, 0.5, (0.0, 1.8))(10), 0.5223862099645, 1e-10)


@pytest.mark.parametrize(
    "case", [(0.25, 0.3, 1.0), (0.7, 0.01, 1.0), (1.6, 0.7, 1.0), (0.6, 0.4, -2.0), (1.0, 5.0, 0.0)]
)
def test_low_orders_short_delays_and_a_history_that_jumps(case):
    alpha, delay, history = case
    sol, times = solve(alpha, delay, 1.5, history=history), np.linspace(0.013, 1.5, 12)
    close(sol(times), [delayed_decay(t, alpha, delay, 1.0, history) for t in times], 3e-11)


@pytest.mark.slow
def test_a_system_with_two_delays_at_order_one_against_the_method_of_steps():
    def f(t, y, near, far):
        return jnp.array([y[1] * near[0] - far[1], -near[0] - y[1] * far[0]])

    def history(t):
        return jnp.array([jnp.cos(t), t])

    def varying(t):
        return 0.9 + 0.3 * jnp.sin(t)

    pieces, rates = [], jax.jit(f)

    def past(t):
        return np.asarray(history(t)) if t <= 0 else pieces[int(t // 0.125)](t)

    y = np.array([1.0, 0.0])
    for t in 0.125 * np.arange(24):

        def right(t, y):
            return rates(t, y, past(t - 0.5), past(t - 0.9 - 0.3 * np.sin(t)))

        tight = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14, "dense_output": True}
        piece = scipy.integrate.solve_ivp(right, (t, t + 0.125), y, **tight)
        pieces.append(piece.sol)
        y = piece.y[:, -1]
    sol = jf.solve_ivp(f, 1, (0, 3), [1, 0], delays=(0.5, varying), history=history, method=TIGHT)
    close(sol(3), y, 1e-9)


@pytest.mark.slow
def test_a_delay_that_vanishes_at_the_start():
    k = np.arange(60)
    terms = (-1.0) ** k * 0.5 ** (0.6 * k * (k - 1) / 2) / np.exp(gammaln(0.6 * k + 1))
    times = np.array([1e-8, 0.1, 3])
    close(solve(0.6, lambda t: t / 2, 3)(times), times[:, None] ** (0.6 * k) @ terms, 1e-11)


@pytest.mark.slow
def test_gradients_in_a_batch_with_a_failed_member():
    def end(alpha, delay, y0, history):
        sol = solve(alpha, delay, 5, y0, history, method=jf.Adaptive(1e-10))
        return jnp.where(sol.success, sol(4.5), 0)

    points = np.array([[0.5, 1, 1, 1], [0.8, 0.7, 1, -1], [1.3, 0.4, 0.5, 1], [0.5, -1, 1, 1]])
    found = np.asarray(jax.jit(jax.vmap(jax.grad(lambda x: end(*x))))(points))
    close(found[0, 1], -0.867905686623971, 1e-8)
    close(
        found[:3],
        [gradient_of(partial(delayed_decay, 4.5), x, step=1e-4) for x in points[:3]],
        1e-8,
    )
    close(found[3], 0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"delays": (-1,)}, ValueError, r"delays\[0\] must not be negative"),
        ({"delays": (lambda t: 1 - t,)}, ValueError, "must not be negative"),
        ({"delays": 1.0}, TypeError, r"write delays=\(delay,\)"),
        ({"delays": (1, 2)}, TypeError, r"f\(t, y, y\(t - delays\[0\]\), y\(t - delays\[1\]\)\)"),
        ({"history": [1, 2]}, ValueError, r"history must.*the shape of y, \(\)"),
        ({"history": lambda t: {"y": t}}, ValueError, "history must.*the shape of y"),
        ({"history": jnp.sqrt}, ValueError, "history must be finite.*t = -0.99"),
        ({"delays": (), "history": 1}, ValueError, "only delays read"),
        ({"method": jf.BDF2(64)}, ValueError, "BDF2 cannot serve a call with delays.*Adaptive"),
        ({"kind": jf.Tempered(1)}, ValueError, "need Caputo's"),
    ],
)
def test_mistakes(options, error, message):
    with pytest.raises(error, match=message):
        jf.solve_ivp(lambda t, y, past: -past, 0.5, (0, 2), 1.0, **{"delays": (1,)} | options)


@pytest.mark.slow
def test_a_sweep_of_delays_may_start_at_zero():
    times = np.array([1e-6, 0.3, 1.5])
    close(solve(0.7, 0.0, 1.5, history=5.0)(times), linear_solution(times, 0.7, -1, 1), 1e-11)


def test_a_delay_far_from_zero_is_exact_or_names_the_offset():
    def end(delay, start=1.7e12):
        options = {"delays": (delay,), "history": 1.0, "args": (-1.0, 0.0), "method": TIGHT}
        return jf.solve_ivp(lagging, 1.0, (start, start + 2), 1.0, 0.0, **options).y[-1]

    close(end(0.75, 1.7e9), delayed_decay(2, 1, 0.75), 1e-11)
    with pytest.warns(jf.ConvergenceWarning, match=r"offset t0 = 1.7e\+12"):
        end(0.7)
