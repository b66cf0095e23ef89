"""Events and resets, against closed forms, reference values and SciPy."""

import pickle

import interrupted_family
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from problems import close, gradient_of, mittag_leffler
from scipy.special import gamma

import jaxfrac as jf

TIGHT = jf.Adaptive(1e-11)
SPIKES = [0.622999569104397, 1.62976683262272, 2.88764299447438, 4.34925536666491, 5.98706269016315]


def forced(t, y, force, rate):
    return force + rate * y


def solve(alpha, end, y0=0.0, args=(2.0, -1.0), level=1.0, frequency=0.0, direction=1, **reset):
    """The condition is y - level or, given a frequency, its sine. y becomes kept * y + added."""
    kept, added, method = (
        reset.get("kept", 0.0),
        reset.get("added", 0.0),
        reset.get("method", TIGHT),
    )

    def condition(t, y):
        return jnp.where(frequency > 0, jnp.sin(frequency * t), y) - level

    event = jf.Event(condition, direction, lambda t, y: kept * y + added, max_events=16)
    return jf.solve_ivp(forced, alpha, (0, end), y0, 0.0, args=args, event=event, method=method)


@pytest.mark.slow
def test_a_spiking_neuron():
    sol = solve(0.7, 6)
    assert sol.events == 5
    close(sol.event_times, SPIKES, 1e-10)
    close(sol(sol.event_times), 1, 1e-10)
    since = np.maximum(3 - np.r_[0, SPIKES], 0)
    relaxed = np.where(since > 0, mittag_leffler(-(since**0.7), 0.7), 0)
    close(sol(3), 2 - 2 * relaxed[0] - relaxed[1:].sum(), 1e-10)
    close(pickle.loads(pickle.dumps(sol))(3), sol(3))


@pytest.mark.slow
@pytest.mark.parametrize(("direction", "times"), [(0, [1, 2, 3]), (1, [2]), (-1, [1, 3])])
def test_doses_at_given_times(direction, times):
    sol = solve(0.6, 4, 1.0, (0.0, -1.0), 0.0, np.pi, direction, kept=1.0, added=1.0)
    close(sol.event_times, times, 1e-14)
    for t in 1 - 1e-15, 1 + 1e-15:
        close(sol(t * np.array(times)), sol(sol.event_times), 1e-10)
    close(sol(3.5), mittag_leffler(-((3.5 - np.r_[0, times]) ** 0.6), 0.6).sum(), 1e-10)


@pytest.mark.slow
def test_two_crossings_between_the_same_samples():
    sol = solve(1.0, 3, level=1 - 1e-9, frequency=1.0, direction=0, kept=1.0)
    close(sol.event_times, np.pi / 2 + np.arccos(1 - 1e-9) * np.array([-1, 1]), 1e-10)


@pytest.mark.slow
def test_too_many_events():
    with pytest.warns(jf.ConvergenceWarning, match="Raise max_events"):
        sol = solve(1.0, 20, args=(1.0, 0.0))
    assert (sol.status, sol.events) == (jf.Status.TOO_MANY_EVENTS, 16)
    close(sol.event_times, np.arange(1, 17), 1e-12)
    assert np.isnan(sol(17.5))


@pytest.mark.slow
def test_a_sample_of_the_honesty_benchmark():
    found = interrupted_family.run("event", "spikes", 48, seed=2)
    assert not found["status"].any()
    assert found["error"].max() < 1


def drop(end, floor=0.0, restitution=0.5):
    """From 1 above the floor. It lands at t = 1, and comes to rest at (1 + e) / (1 - e)."""
    bounce = jf.Event(
        lambda t, y: y[0] - floor, reset=lambda t, y: y * jnp.array([1, -restitution])
    )
    return jf.solve_ivp(
        lambda t, y: jnp.array([y[1], -2]), 1, (0, end), [floor + 1, 0], event=bounce
    )


@pytest.mark.slow
def test_a_bouncing_ball():
    close(drop(2.99).event_times, 3 - 2 * 0.5 ** np.arange(8), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0.0, 100.0, -1e6])
@pytest.mark.parametrize("restitution", [0.0, 1e-9, 0.01, 0.5, 0.7])
def test_bounces_pile_up_and_the_ball_stays_above_its_floor(floor, restitution):
    with pytest.warns(jf.ConvergenceWarning, match="pile up"):
        sol = drop(6, floor, restitution)
    assert sol.status == jf.Status.EVENTS_PILE_UP
    close(sol.event_times[-1], (1 + restitution) / (1 - restitution), atol=1e-3)
    assert np.nanmin(sol.y[:, 0]) > floor - 1e-7


@pytest.mark.slow
def test_a_condition_that_only_touches_zero_does_not_fire():
    def stopped(power, floor):
        event = jf.Event(
            lambda t, y: jnp.maximum(
                (0.7 - t) * abs(0.7 - t) ** (power - 1), floor * (0.7 - t) ** 2
            )
        )
        return jf.solve_ivp(forced, 1, (0, 1), 0.0, args=(1.0, 0.0), event=event).event_times

    assert not len(stopped(2.0, 1.0))  # (t - 0.7)^2
    close(stopped(1.0, 0.0), [0.7])  # it reaches zero and stays there


def test_the_attributes_of_a_condition_for_scipy():
    def condition(t, y):
        return y

    condition.direction, condition.terminal = -2.5, True
    assert (jf.Event(condition).direction, jf.Event(condition, 0).direction) == (-1, 0)
    with pytest.raises(ValueError, match="terminal is True, but this Event never ends"):
        jf.Event(condition, reset=condition)
    for condition.terminal in False, 2:
        with pytest.raises(ValueError, match="ends the solve when it first fires"):
            jf.Event(condition)


def neuron(alpha, end, rtol):
    """The adaptive exponential one of Naud and others, with their parameters 4h."""

    def f(t, y):
        v, w = y
        currents = 160 - 12 * (v + 60) + 24 * jnp.exp((v + 50) / 2) - w
        return jnp.array([currents / 100, (-11 * (v + 60) - w) / 130])

    spike = jf.Event(lambda t, y: y[0], 1, lambda t, y: jnp.array([-48, y[1] + 30]))
    return jf.solve_ivp(f, alpha, (0, end), [-60, 0], event=spike, method=jf.Adaptive(rtol))


@pytest.mark.slow
def test_spikes_that_are_nearly_a_blow_up():
    sol = neuron(1.0, 50, 1e-10)
    assert sol.events == 5
    close(sol.event_times[::4], [15.6445878166, 48.9761377492], atol=2e-10)
    close(sol(50), [-48.06271957, 85.86232783], atol=1e-8)
    sol = neuron(0.9, 50, 1e-8)
    close([*sol.event_times, *sol(50)], [20.28113, -53.02527, 17.92793], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
def test_a_spike_that_ends_within_a_rounding_of_the_time(rtol):
    close(neuron(0.7, 100, rtol).event_times, [43.54412], atol=5e-6)


@pytest.mark.slow
def test_a_tank_whose_level_only_grazes_zero():
    def drain(f, start, rtol):
        empty, method = jf.Event(lambda t, y: y), jf.Adaptive(rtol)
        return jf.solve_ivp(f, 1, (0, 6e4), start, event=empty, method=method)

    def of_level(t, h):
        return -6.64e-4 * jnp.sqrt(jnp.maximum(h, 0))

    with pytest.warns(jf.ConvergenceWarning, match=r"only grazes.*rtol=\S+ can be had"):
        drain(of_level, 225.0, 1e-10)
    close(drain(of_level, 225.0, 1e-6).event_times, [45180.7228916], rtol=1e-6)
    close(drain(lambda t, root: -6.64e-4 / 2, 15.0, 1e-12).event_times, [45180.7228916], 1e-7)


@pytest.mark.slow
def test_the_time_of_a_threshold_far_up_a_blow_up_and_its_derivative():
    def time(level):
        event = jf.Event(lambda t, v: v - level)
        return jf.solve_ivp(lambda t, v: jnp.exp(v), 1, (0, 2), 0.0, event=event).event_times[0]

    levels = np.array([5.0, 20, 31, 35])
    program = jax.jit(jax.value_and_grad(time))
    times, slopes = np.transpose([program(level) for level in levels])
    close(times, -np.expm1(-levels), atol=1e-10)
    close(slopes, np.exp(-levels), rtol=1e-6)


@pytest.mark.slow
def test_an_event_without_a_reset_against_scipy():
    def f(t, y):
        return jnp.array([y[1], -jnp.sin(y[0])])

    def low(t, y):
        return y[0] + 0.5

    low.terminal = True
    tight = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-14}
    truth = scipy.integrate.solve_ivp(jax.jit(f), (0, 9), [2, 0], events=low, **tight)
    sol = jf.solve_ivp(f, 1, (0, 9), [2, 0], event=jf.Event(low), method=TIGHT)
    close([sol.t[-1], *sol.event_times], truth.t[-1], 1e-10)
    close(sol.y[-1], truth.y[:, -1], 1e-10)
    assert sol.success and np.isnan(sol(8)).all()


@pytest.mark.slow
def test_the_gradient_of_a_time_in_a_batch():
    def time(alpha, c, level):
        event = jf.Event(lambda t, v: v - level)
        sol = jf.solve_ivp(forced, alpha, (0, 4), 0, 0, args=(c, 0), event=event)
        return jnp.where(sol.events > 0, sol.event_times[0], 0)

    points = np.array([[0.4, 1.3, 1], [1.7, 0.6, 2], [0.8, 0.1, 5], [np.nan, 1, 1]])
    truth = [gradient_of(lambda a, c, v: (gamma(1 + a) * v / c) ** (1 / a), x) for x in points[:2]]
    close(
        jax.jit(jax.vmap(jax.grad(lambda x: time(*x))))(points),
        np.r_[truth, np.zeros((2, 3))],
        1e-8,
    )


@pytest.mark.slow
def test_a_variable_order_with_a_delay_and_resets_and_its_lowering_for_cuda():
    def spikes(level):
        options = {"delays": (0.3,), "event": jf.Event(lambda t, v: v - level, 1, lambda t, v: 0.0)}
        sol = jf.solve_ivp(lambda t, v, past: 2 - v, lambda t: 0.7, (0, 2), 0.0, **options)
        return sol.event_times

    close(spikes(1.0), SPIKES[:2], 1e-8)
    exported = jax.export.export(jax.jit(jax.vmap(spikes)), platforms=["cuda"])(np.ones(3))
    assert exported.out_avals[0].shape == (3, 64)


@pytest.mark.parametrize(
    ("event", "error", "message"),
    [
        (lambda t, y: y, TypeError, "must be a jaxfrac.Event"),
        (jf.Event(lambda y: y), TypeError, r"condition\(t, y\)"),
        (jf.Event(lambda t, y: y > 1), ValueError, "no comparison"),
        (jf.Event(lambda t, y: y, direction=2), ValueError, "direction must be 1, -1 or 0"),
        (jf.Event(lambda t, y: y, reset=lambda t, y: (y, y)), ValueError, "reset must return"),
        (jf.Event(lambda t, y: y, reset=0.0), TypeError, r"reset must be a function reset\(t, y\)"),
    ],
)
def test_mistakes(event, error, message):
    with pytest.raises(error, match=message):
        jf.solve_ivp(lambda t, y: -y, 0.5, (0, 2), 1.0, event=event)


@pytest.mark.slow
def test_a_time_just_after_a_far_start_is_not_taken_for_the_start():
    start, event = 2.0**36, jf.Event(lambda t, y: y + 1)
    sol = jf.solve_ivp(
        lambda t, y: -y, 1, (start, start + 2), 1, event=event, method=jf.Adaptive(1e-4)
    )
    close(sol(start + 2.0**-10), np.exp(-(2.0**-10)), atol=1e-4)
