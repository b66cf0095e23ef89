"""A list of events: twins, near twins, their order, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, gradient_of, mittag_leffler

import jaxfrac as jf

GRAVITY = 9.8


def balls(heights):
    def bounce(k):
        return jf.Event(lambda t, y: y[0, k], -1, lambda t, y: y.at[1, k].multiply(-1), 4)

    def f(t, y):
        return jnp.stack([y[1], jnp.full(2, -GRAVITY)])

    y0, method = jnp.stack([heights, jnp.zeros(2)]), jf.Adaptive(1e-11)
    return jf.solve_ivp(f, 1, (0, 2), y0, event=[bounce(0), bounce(1)], method=method)


def height_at_two(start):
    fall = np.sqrt(2 * start / GRAVITY)
    return start - GRAVITY / 2 * ((2 + fall) % (2 * fall) - fall) ** 2


@pytest.mark.parametrize(
    ("other", "indices"),
    [(1, [0, 1, 0, 1]), (9, [0, 0, 1]), (1 + 1e-7, [0, 1, 0, 1]), (1 - 1e-10, [1, 0, 1, 0])],
)
def test_two_balls(other, indices):
    sol = balls(np.array([1.0, other]))
    close(sol(2)[0], height_at_two(np.array([1, other])), atol=1e-10)
    assert sol.event_indices.tolist() == indices
    assert sol.events == len(indices)
    close(sol.event_times[sol.event_indices == 0], np.sqrt(2 / GRAVITY) * np.array([1, 3]), 1e-11)


@pytest.mark.slow
def test_each_twin_has_its_own_derivative_in_a_batch():
    def outputs(heights):
        sol = balls(heights)
        return jnp.append(sol(2)[0], sol.event_times[:2]), sol

    heights = np.array([[1, 1], [1, 1 + 1e-7], [1.1, 0.9], [1, np.nan]])
    jacobians, sols = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(heights)
    assert sols.status.tolist() == [0, 0, 0, jf.Status.INVALID_INPUT]
    assert sols.event_indices[2].tolist() == [1, 0, 1, 0, -1, -1, -1, -1]
    for found, starts in zip(jacobians[:3], heights, strict=False):
        slopes = [gradient_of(height_at_two, [start])[0] for start in starts]
        of_times = np.diag(1 / np.sqrt(2 * GRAVITY * starts))[np.argsort(starts, stable=True)]
        close(found, np.r_[np.diag(slopes), of_times], atol=1e-9)
    close(jacobians[3], 0)


@pytest.mark.slow
def test_doses_that_coincide_at_a_fractional_order():
    def end(first, second):
        doses = [
            jf.Event(lambda t, y, when=when: t - when, reset=lambda t, y: y + 1, max_events=2)
            for when in (first, second)
        ]
        sol = jf.solve_ivp(lambda t, y: -y, 0.8, (0, 2), 0.0, event=doses)
        return sol(2), sol.status

    def exact(*times):
        return mittag_leffler(-((2 - np.array(times)) ** 0.8), 0.8).sum()

    gradient = jax.jit(jax.grad(end, (0, 1), has_aux=True))
    for times in (0.5, 0.9), (0.7, 0.7):
        found, status = gradient(*times)
        if status == jf.Status.ROUGH_DERIVATIVE and times[0] == times[1]:
            assert np.isnan(found).all()
        else:
            close(found, gradient_of(exact, times), atol=1e-6)


def in_turn(doubling, ending, adding):
    """y' = 0 from 1, with three events at these times."""
    events = [
        jf.Event(lambda t, y: jnp.sin(np.pi * t / doubling), 0, lambda t, y: 2 * y, 2),
        jf.Event(lambda t, y: t - ending),
        jf.Event(lambda t, y: t - adding, reset=lambda t, y: y + 3),
    ]
    return jf.solve_ivp(lambda t, y: 0, 1, (0, 1), 1.0, event=events)


@pytest.mark.slow
def test_events_at_one_time_fire_in_the_order_of_the_list():
    sol = in_turn(0.6, 2.0, 0.6 - 1e-13)
    assert sol.event_indices.tolist() == [0, 2]
    close([*sol.event_times, sol(1)], [0.6, 0.6, 5], atol=1e-12)
    close(in_turn(0.6, 2.0, 0.6 - 1e-6)(1), 8, atol=1e-12)


@pytest.mark.slow
def test_an_event_that_ends_the_solve_stops_those_after_it():
    sol = in_turn(0.6, 0.6, 0.6)
    assert sol.event_indices.tolist() == [0, 1]
    close(sol.t[-1], 0.6, atol=1e-15)
    assert np.isnan(sol(0.7))


@pytest.mark.slow
def test_each_event_has_its_own_limit():
    with pytest.warns(jf.ConvergenceWarning, match="max_events"):
        sol = in_turn(0.3, 2.0, 0.1)
    assert sol.event_indices.tolist() == [2, 0, 0]
