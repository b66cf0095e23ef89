import jax
import mpmath
import numpy as np
import pytest
from problems import close, mp_mittag_leffler, paper_f

import jaxfrac as jf


@pytest.mark.parametrize(
    ("z", "alpha", "beta", "value"),
    [
        (-30, 0.5, 1, 0.018795888861416751),
        (-27, 0.5, 1, 0.020881607990420941),
        (-1, 0.125, 1, 0.48195208153504835),
        (-40, 1.55, 2, 0.012807817929049445),
        (3 + 4j, 0.8, 1.2, 15.660151283766151 + 5.5698525295923934j),
        (0, 0.7, 3, 0.5),
        (-600, 1, 1, np.exp(-600)),
        (-900, 2, 1, np.cos(30)),
        (1000, 0.1, 1, np.inf),
    ],
)
def test_known_values(z, alpha, beta, value):
    result = jf.mittag_leffler(z, alpha, beta)
    assert np.iscomplexobj(result) == np.iscomplexobj(z)
    close(result, value, rtol=1e-13)


@pytest.mark.parametrize(("betas", "count"), [((0.1, 3), 900), ((3, 20), 150)])
def test_a_seeded_sample_against_mpmath(betas, count):
    rng = np.random.default_rng(0)
    alpha, beta = rng.uniform(0.1, 2, count), rng.uniform(*betas, count)
    z = 10 ** rng.uniform(-2, 3, count) * np.exp(1j * rng.uniform(-np.pi, np.pi, count))
    z[::3], beta[::7] = z[::3].real, alpha[::7]
    exact = np.array([complex(mp_mittag_leffler(*p)) for p in zip(z, alpha, beta, strict=True)])
    finite = np.abs(exact) < 1e290
    z, alpha, beta, exact = z[finite], alpha[finite], beta[finite], exact[finite]
    error = np.abs(jf.mittag_leffler(z, alpha, beta) / exact - 1)
    assert finite.mean() > 0.9
    assert (error < 1e-12).mean() > 0.995
    for i in np.flatnonzero(~(error < 1e-12)):
        # Here the function itself must change by more than that when alpha is rounded once.
        moved = complex(mp_mittag_leffler(z[i], np.nextafter(alpha[i], 0), beta[i]))
        assert error[i] < 2 * abs(moved / exact[i] - 1)


@pytest.mark.parametrize(
    "point", [(-3.0, 0.6, 1.0), (0.0, 1.0, 1.0), (-40.0, 2.0, 2.0), (-5.0, 1.0, 1.0)]
)
@pytest.mark.slow
def test_derivatives_in_all_three_arguments(point):
    def exact(*orders):
        return float(mpmath.diff(mp_mittag_leffler, point, orders))

    close(gradient(*point), [exact(1, 0, 0), exact(0, 1, 0), exact(0, 0, 1)], atol=1e-11)
    close(mixed_derivative(*point), exact(1, 1, 0), atol=1e-10)


gradient = jax.jit(jax.grad(jf.mittag_leffler, (0, 1, 2)))
mixed_derivative = jax.jit(jax.jacfwd(jax.grad(jf.mittag_leffler), 1))


def test_it_is_holomorphic_and_broadcasts():
    z = np.array([1 + 2j, -3j, 0.5])
    slope = jax.vmap(jax.grad(lambda z: jf.mittag_leffler(z, 1), holomorphic=True))(z)
    close(slope, np.exp(z), rtol=1e-12)
    single = jf.mittag_leffler(np.float32([[-2], [1]]), np.float32([1, 2]))
    assert single.dtype == np.float32
    close(single, [[np.exp(-2), np.cos(2**0.5)], [np.e, np.cosh(1)]], atol=3e-6)


def test_orders_out_of_range():
    with pytest.raises(ValueError, match="0 < alpha <= 4"):
        jf.mittag_leffler(1, 4.5)
    values = jax.jit(lambda alpha: jf.mittag_leffler(0, alpha))(np.array([4.5, 1]))
    assert np.isnan(values).tolist() == [True, False]


def test_uniqueness_horizon():
    close(jf.uniqueness_horizon(1.55, -0.9837477246), 2.9716117613, atol=2e-10)
    alphas = np.array([1.1, 1.55, 1.8, 2])
    zeros = [5.1005913058, 5.3213453749, 7.2403143433, np.pi**2]
    close(jf.uniqueness_horizon(alphas, -1) ** alphas, zeros, atol=1e-9)
    assert jf.uniqueness_horizon(1.5, 0) == jf.uniqueness_horizon(1.5, 2) == np.inf


@pytest.mark.slow
def test_the_derivatives_of_the_uniqueness_horizon():
    in_alpha, in_slope = jax.grad(jf.uniqueness_horizon, (0, 1))(2.0, -4.0)
    close(in_slope, np.pi / 16, rtol=1e-10)
    close(in_alpha, (np.pi / 2 - jf.uniqueness_horizon(2 - 1e-6, -4)) / 1e-6, rtol=1e-5)


@pytest.mark.slow
def test_pairs_of_shots_lie_between_the_separation_bounds():
    def shot(slope):
        return jf.solve_ivp(paper_f, 1.55, (0, 2.9), 1, slope, args=(1.3,), method=jf.Collocation())

    slopes = np.linspace(-2, 2, 21)
    sols = jax.vmap(shot)(slopes)
    lower, upper = jf.separation_bounds(sols.t[0], 1.55, -0.9837477246, 0.9837477246)
    separation = np.diff(sols.y, axis=0) / np.diff(slopes)[:, None]
    assert (lower[1:] > 0).all()
    assert ((lower - 1e-13 <= separation) & (separation <= upper + 1e-13)).all()
    close(jf.separation_bounds(1, 2, -1, 4), [np.sin(1), np.sinh(2) / 2], rtol=1e-13)
