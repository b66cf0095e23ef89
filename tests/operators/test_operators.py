"""`derivative` and `integral`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, gradient_of, mp_mittag_leffler, order, slow
from scipy import special
from scipy.special import gamma

import jaxfrac as jf

TIMES = np.array([1e-9, 1e-3, 0.4, 3.0])
E = np.vectorize(lambda *given: complex(mp_mittag_leffler(*given)))


def of_power(t, p, a):
    """D^a t^p, which for a negative `a` is an integral."""
    return special.gamma(p + 1) * special.rgamma(p + 1 - a) * t ** (p - a)


def of_wave(t, a, frequency=3):
    """Caputo's derivative of exp(i frequency t), or its integral."""
    n = max(np.ceil(a), 0)
    return (1j * frequency) ** n * t ** (n - a) * E(1j * frequency * t, 1, n - a + 1)


def wave(t):
    return jnp.exp(3j * t)


def test_powers_at_the_start():
    for p, a in (0.1, 0.5), (0.5, 0.95), (2.3, 0.02), (1.0, 1.0), (1.2, 1.5), (3, 1.9):
        found = jf.derivative(lambda t, p=p: t**p, TIMES, a, panels=4)
        close(found, of_power(TIMES, float(p), a), rtol=1e-12)
    for p, a in (-0.7, 0.3), (0.2, 2.5), (1.5, 9.0):
        found = jf.integral(lambda t, p=p: t**p, TIMES, a, panels=4)
        close(found, of_power(TIMES, p, -a), rtol=1e-12)


def test_a_constant_does_not_hide_a_small_change():
    close(jf.derivative(wave, TIMES, 0.6, panels=4), of_wave(TIMES, 0.6), rtol=1e-12)


def test_the_limits_at_t0():
    def y(t):
        return {"smooth": jnp.cos(t), "root": jnp.sqrt(t), "rough": t**0.2}

    found = jf.derivative(y, [0, 1], 0.5, panels=4)
    close([found[k][0] for k in ("smooth", "root", "rough")], [0, gamma(1.5), np.inf], 1e-12)


@pytest.mark.slow
def test_a_plain_call_resolves_fast_oscillations():
    found = jf.derivative(lambda t: jnp.exp(60j * t), 3.0, 0.5)
    close(found, of_wave(3.0, 0.5, 60), rtol=1e-11)


@pytest.mark.slow
def test_jumps_kinks_and_pulses_are_felt_and_warned_of():
    def pulse(t):
        return 1.0 * ((t > 0.2) & (t < 0.21))

    def ramp(t):
        return jnp.maximum(t - 0.3, 0)

    for operator, y, a, expected in [
        (jf.integral, pulse, 0.5, of_power(0.8, 0, -0.5) - of_power(0.79, 0, -0.5)),
        (jf.derivative, pulse, 0.5, of_power(0.8, 0, 0.5) - of_power(0.79, 0, 0.5)),
        (jf.derivative, ramp, 1.5, of_power(0.7, 1, 1.5)),
    ]:
        with pytest.warns(jf.AccuracyWarning, match="jump"):
            close(operator(y, 1.0, a), expected, rtol=0.01)
    with pytest.warns(jf.AccuracyWarning, match="jump"):
        assert jf.derivative(ramp, 0.3001, 1.5) > 30
    close(jf.derivative(jnp.sqrt, 1.0, 1.5, kind=jf.RiemannLiouville()), 0, 1e-12)


@pytest.mark.slow
def test_a_batch_of_orders_and_the_gradient():
    orders = np.array([0.3, 1.7, 2.5, 3.2])
    member = jax.value_and_grad(lambda a: jf.derivative(wave, [0, 1.2], a).sum().real)
    found = jax.jit(jax.vmap(member))(orders)

    def exact(a):
        return of_wave(1.2, a).real

    close(
        found,
        [[exact(a) for a in orders], [gradient_of(exact, [a])[0] for a in orders]],
        rtol=1e-10,
    )
    assert np.isnan(jax.jit(lambda a: jf.integral(wave, 1.0, a))(-1.0))


@pytest.mark.slow
def test_the_other_kinds_of_a_function():
    t, given = TIMES[1:], {"panels": 4}
    found = jf.derivative(lambda t: 1 + t**-0.3, t, 1.4, kind=jf.RiemannLiouville(), **given)
    close(found, of_power(t, 0, 1.4) + of_power(t, -0.3, 1.4), rtol=1e-11)
    for beta, expected in (0.5, of_power(t, 0, 0.6)), (1, 0):
        power = (1 - beta) * -0.4
        found = jf.derivative(lambda t, p=power: 1 + t**p, t, 0.6, kind=jf.Hilfer(beta), **given)
        close(found, expected, 1e-10)
    for rate in 0.5, 4000:
        found = jf.integral(jnp.ones_like, t, 0.7, kind=jf.Tempered(rate), **given)
        close(found, special.gammainc(0.7, rate * t) / rate**0.7, rtol=1e-12)
        found = jf.derivative(jnp.ones_like, t, 0.7, kind=jf.Tempered(rate), **given)
        close(found, special.gammainc(0.3, rate * t) * rate**0.7, rtol=1e-11)
    found = jf.derivative(
        lambda t: jnp.log(t) ** 0.4, 1 + t, 0.7, t0=1, kind=jf.Hadamard(), **given
    )
    close(found, of_power(np.log1p(t), 0.4, 0.7), rtol=1e-9)
    found = jf.derivative(lambda t: t**6 + t**2, t, 1.5, kind=jf.WithRespectTo(jnp.square), **given)
    close(found, of_power(t**2, 3, 1.5), 1e-10, 1e-10)
    found = jf.derivative(lambda t: t**2.5, t, lambda t: 0.5 + t / 3, **given)
    close(found, of_power(t, 2.5, 0.5 + t / 3), rtol=1e-12)


def test_float32_stays_float32():
    t, kind = TIMES[1:].astype(np.float32), jf.Tempered(2)
    found = jf.derivative(jnp.ones_like, t, 0.7, kind=kind, panels=4)
    assert found.dtype == np.float32
    close(found, special.gammainc(0.3, 2 * TIMES[1:]) * 2**0.7, rtol=1e-5)


@pytest.mark.parametrize("a", [-0.6, 0.4, *slow(1.0, 1.5, -2.5, 2.3)])
@pytest.mark.parametrize("grading", [1, 1.5])
def test_samples_show_their_order(a, grading):
    def error(count):
        t = 2 * np.linspace(0, 1, count + 1) ** grading
        found = (jf.derivative if a > 0 else jf.integral)(np.exp(3j * t), t, abs(a))
        return abs(found - of_wave(t, a)).max()

    expected = 4 - max(a, 0)
    assert expected - 0.2 < order(error(50), error(200)) < expected + 1.2


@pytest.mark.parametrize("grading", slow(1, 2))
def test_the_other_kinds_of_samples(grading):
    t = 2 * np.linspace(0, 1, 300) ** grading
    found = jf.derivative(1 + t + t**3, t, 1.4, kind=jf.RiemannLiouville())
    close(found[1:], sum(of_power(t[1:], p, 1.4) for p in (0, 1, 3)), 1e-7, 1e-7)
    assert found[0] == -np.inf
    for rate in 0.0, 2.0, 4000.0:
        found = jf.derivative(np.ones(300), t, 0.7, kind=jf.Tempered(rate))
        close(found, special.gammainc(0.3, rate * t) * rate**0.7, 1e-9, 1e-10)
    found = jf.integral(np.log1p(t) ** 2, 1 + t, 0.5, kind=jf.Hadamard())
    close(found, of_power(np.log1p(t), 2, -0.5), 1e-11)
    close(jf.derivative(t**3, t, lambda t: 0.5 + t / 2), of_power(t, 3, 0.5 + t / 2), 1e-9)


@pytest.mark.slow
def test_traced_samples_and_their_gradients():
    def last(a, scale, t):
        return jf.derivative(scale * t**3, t, a)[-1]

    t, point = np.sort(np.r_[0, np.random.default_rng(0).uniform(0, 2, 30), 2]), (1.3, 2.0)
    truth = gradient_of(lambda a, scale: scale * of_power(2, 3, a), point)
    program = jax.jit(jax.value_and_grad(last, (0, 1)))
    close(program(*point, t)[1], truth, rtol=1e-9)
    assert np.isnan(program(*point, t[::-1])[0])


@pytest.mark.parametrize(
    ("y", "t", "a", "message"),
    [
        ([1, 2, 3], [0, 2, 1], 0.5, "must increase.*Sort"),
        (np.ones(99), np.r_[0:60, 59:98], 0.5, r"t\[60\] = 59 follows 59"),
        (np.ones(99), np.r_[0:60, np.nan, 61:99], 0.5, r"t\[60\] is nan"),
        (np.ma.masked_equal([1, -9999, 3], -9999), [0, 1, 2], 0.5, "y has masked entries"),
        ([1, 2, 3], [0, 1], 0.5, "one sample for each of the 2 times"),
        ([1], 0.5, 0.5, "at least two samples"),
        (jnp.sin, -1, 0.5, "before t0"),
        (jnp.sin, 1, -0.5, "0 < order <= 4.*jaxfrac.integral"),
    ],
)
def test_mistakes(y, t, a, message):
    with pytest.raises(ValueError, match=message):
        jf.derivative(y, t, a)


@pytest.mark.parametrize("dtype", ["datetime64[s]", "timedelta64[s]"])
def test_dates_get_a_short_message(dtype):
    with pytest.raises(TypeError, match=r"^t holds dates.{,99}timedelta64.{,20}$"):
        jf.derivative(np.ones(500), np.arange(500).astype(dtype), 0.5)


@pytest.mark.parametrize("dtype", [int, float])
def test_a_missing_sample_among_unix_microseconds(dtype):
    elapsed = np.delete(np.arange(101), 50)
    t = (1_700_000_000_000_000 + elapsed).astype(dtype)
    close(jf.derivative(3.0 * elapsed, t, 1), 3, atol=1e-11)


def test_float32_samples_keep_the_digits_of_unix_seconds():
    elapsed = np.delete(np.arange(101), 50)
    found = jf.derivative(np.float32(elapsed), 1_700_000_000 + elapsed, 0.5)
    assert found.dtype == np.float32
    close(found, of_power(elapsed, 1, 0.5), rtol=1e-5)


def test_times_that_come_a_rounding_apart():
    t = np.union1d(np.linspace(0, 1, 101), np.arange(0, 1.01, 0.1))
    assert np.diff(t).min() < 1e-15
    close(jf.derivative(np.exp(t), t, 0.5), np.exp(t) * special.erf(np.sqrt(t)), atol=2e-7)
    assert np.isnan(jax.jit(lambda t: jf.derivative(jnp.exp(t), t, 0.5))(t)).all()


@pytest.mark.parametrize("grading", [1, 1.5])
def test_a_missing_sample_spoils_nothing_before_its_neighbour(grading):
    t = np.linspace(0, 1, 101) ** grading
    found = jf.derivative(np.c_[np.where(np.arange(101) == 60, np.nan, t), t], t, 0.5)
    close(found[:59, 0], of_power(t[:59], 1, 0.5), atol=1e-12)
    assert np.isnan(found[59:, 0]).all()
    close(found[:, 1], of_power(t, 1, 0.5), atol=1e-12)


def test_a_formula_that_cancels_at_the_start():
    def y(s):
        return jnp.array([(1 - jnp.exp(-s)) / s, 2 + jnp.log(1 + s) / s, s * jnp.log(s)])

    k = np.arange(1, 400)
    of_terms = (
        (-1) ** k * np.exp(special.gammaln(k + 1) - special.gammaln(k + 0.5)) * 0.8 ** (k - 0.5)
    )
    of_logarithm = of_power(0.8, 1, 0.5) * (np.log(0.8) + special.digamma(2) - special.digamma(1.5))
    expected = [of_terms @ special.rgamma(k + 2), of_terms @ (1 / (k + 1)), of_logarithm]
    found = jf.derivative(y, [0.8, 1], 0.5, panels=4)
    close(found[0], expected, atol=1e-11)
    close(found[1, 0], -0.37421714, atol=5e-9)


@pytest.mark.parametrize("power", [-0.99, -0.9999, -1.0, -1.1])
def test_a_power_at_the_limit_of_integrability(power):
    expected = of_power(1.0, power, -0.5) if power > -1 else np.inf
    close(jf.integral(lambda s: s**power, np.ones(4), 0.5, panels=4), expected, rtol=1e-11)
