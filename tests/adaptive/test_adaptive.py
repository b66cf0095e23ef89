"""`Adaptive` on initial value problems: success means accurate, and a failure names its cause."""

import math
import pickle

import jax
import jax.numpy as jnp
import known_family
import numpy as np
import pytest
from jax import lax
from problems import close, gradient_of, linear, mittag_leffler, xue_bai, xue_bai_solution
from scipy.special import erfcx

import jaxfrac as jf

# One function holds the scalar problems, so that they share a program. d is D^b y.
RATES = {
    "relaxation": lambda t, y, d: -y,
    "stiff": lambda t, y, d: -10 * y,
    "oscillation": lambda t, y, d: -4 * y,
    "root": lambda t, y, d: 2.25 * jnp.sqrt(y) + y,
    "steady": lambda t, y, d: 8 - 0.5 * d - 0.5 * y,
    "pulse": lambda t, y, d: jnp.where(t <= 1, 8.0, 0) - d - y,
    "jump": lambda t, y, d: jnp.where(t > 0.3, 1.0, 0),
    "narrow pulse": lambda t, y, d: jnp.where(abs(t - 0.5) < 1e-7, 1e7, 0),
    "constant": lambda t, y, d: 1 + 0 * y,
    "square": lambda t, y, d: y**2,
    "pole": lambda t, y, d: 1 / abs(t - 0.4),
    "logarithm": lambda t, y, d: jnp.log(1 - t),
    "late": lambda t, y, d: jnp.cos(5 * (t - 1.7e9)),
    "unstable": lambda t, y, d: 60 * (y - jnp.cos(t)) - jnp.sin(t),
}


def solve(problem, alpha, end, y0, dy0=0.0, b=0.01, start=0.0, **settings):
    def f(t, y, d, index):
        return lax.switch(index, list(RATES.values()), t, y, d)

    method = jf.Adaptive(**{"rtol": 1e-10, "breaks": (start, start)} | settings)
    index = list(RATES).index(problem)
    return jf.solve_ivp(
        f, alpha, (start, end), y0, dy0, args=(index,), lower_orders=(b,), method=method
    )


def test_relaxation_over_a_long_span():
    sol = solve("relaxation", 0.5, 1e6, 1)
    t = np.r_[0, np.geomspace(1e-20, 1e6, 200)]
    close(sol(t), erfcx(np.sqrt(t)), atol=sol.error)
    close(sol.y, erfcx(np.sqrt(sol.t)), atol=sol.error)
    assert sol.error < 1e-10
    assert (sol.t[0], sol.t[-1]) == (0, 1e6)
    assert (np.diff(sol.t) > 0).all()
    assert sol.panels < 60
    close(pickle.loads(pickle.dumps(sol))(1e6), 0.0005641893014533876, rtol=1e-10)


@pytest.mark.parametrize(
    ("problem", "alpha", "end", "y0", "dy0", "b", "expected"),
    [
        ("stiff", 0.8, 5, 1, 0, 0.1, mittag_leffler(-10 * 5**0.8, 0.8)),
        ("oscillation", 2, 10, 1, 1, 0.1, np.cos(20) + np.sin(20) / 2),
        ("root", 1.5, 1, 1, 2, 0.1, 7.99881274836192),
        ("steady", 2, 1, 0, 0, 1.5, 2.95258388003898),
        ("pulse", 2, 10, 0, 0, 1.5, 0.531619865859),
        ("pulse", 2, 30, 0, 0, 1.5, 0.0358793828826),
        ("jump", 0.7, 1, 0, 0, 0.1, 0.7**0.7 / math.gamma(1.7)),
    ],
)
def test_reference_values(problem, alpha, end, y0, dy0, b, expected):
    sol = solve(problem, alpha, end, y0, dy0, b)
    close(sol.y[-1], expected, atol=1e-10 * abs(sol.y).max())


@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.5, 0.9])
@pytest.mark.parametrize(("problem", "onset"), [("constant", 0), ("jump", 0.3)])
def test_between_the_nodes_of_a_pure_power(problem, onset, alpha):
    sol, t = solve(problem, alpha, 1, 0, rtol=1e-11), onset + np.geomspace(1e-4, 0.7, 500)
    close(sol(t), (t - onset) ** alpha / math.gamma(1 + alpha), atol=1e-11)


@pytest.mark.parametrize("end", [1e8, 1e14])
def test_a_layer_that_ends_long_before_the_first_node(end):
    sol, t = solve("relaxation", 1, end, 1, rtol=1e-6), np.array([0.1, 1, 10])
    close(sol(t), np.exp(-t), atol=1e-6)
    assert sol.panels < 60


def test_a_span_that_starts_elsewhere_and_a_rescaled_solution():
    sol = solve("relaxation", 0.5, 4, 1e-30, start=3.0)
    close(sol.y, 1e-30 * erfcx(np.sqrt(sol.t - 3)), atol=1e-40)
    assert not solve("relaxation", 0.5, 1, 0).y.any()


@pytest.mark.slow
def test_a_failure_far_from_zero_blames_the_offset():
    with pytest.warns(jf.ConvergenceWarning, match=r"offset t0 = 1.7e\+09") as seen:
        solve("late", 1, 1.7e9 + 2, 0, start=1.7e9)
    assert "chaos" not in str(seen[0].message)


def test_breaks_reveal_a_narrow_pulse():
    sol = solve("narrow pulse", 1, 1, 0, rtol=1e-6, breaks=(0.5 - 1e-7, 0.5 + 1e-7))
    close(sol(1), 2, rtol=1e-6)


def test_atol_saves_panels():
    assert solve("relaxation", 0.5, 1, 1, atol=1e-4).panels < solve("relaxation", 0.5, 1, 1).panels


@pytest.mark.parametrize(
    ("problem", "alpha", "end", "status"),
    [
        ("square", 1, 2, "BLOW_UP"),
        ("square", 0.6, 2, "BLOW_UP"),
        ("pole", 0.5, 1, "SINGULARITY BLOW_UP"),
        ("logarithm", 1, 2, "NON_FINITE"),
        ("unstable", 1, 1, "ERROR_GROWTH"),
    ],
)
def test_a_failure_names_its_cause_and_keeps_its_start(problem, alpha, end, status):
    with pytest.warns(jf.ConvergenceWarning):
        sol = solve(problem, alpha, end, 1)
    assert jf.Status(int(sol.status)).name in status
    close(sol(1e-12), 1, atol=1e-5)
    assert not sol.error < 1e-10
    if (problem, alpha) == ("square", 1):
        close(sol([0.5, 0.99]), [2, 100], rtol=1e-8)
        assert np.isnan(sol(1.5))


@pytest.mark.parametrize("kind", ["initial", "boundary", "terminal"])
@pytest.mark.slow
def test_a_sample_of_the_honesty_benchmark(kind):
    behaviours = known_family.KINDS[kind]
    runs = [known_family.run(kind, b, 16, seed=5) for b in behaviours if b != "nonlinear"]
    status, error = (np.concatenate([run[key] for run in runs]) for key in ("status", "error"))
    assert (status == 0).mean() > 0.95
    assert error[status == 0].max() < 1


@pytest.mark.slow
def test_a_plain_call_takes_the_panels_that_it_needs_and_a_traced_one_says_so():
    def f(t, z):
        return 10 * jnp.array([z[0] - z[1], z[0] + z[1]])

    def turns(end):
        return jf.solve_ivp(f, 0.5, (0, end), [1, 0], method=jf.Adaptive())

    close(turns(20).y[-1], [-1.4662025385859325, -1.3607005452248786], atol=2e-8)
    short, long = jax.vmap(turns)(np.array([1.0, 20]))
    assert long.status == jf.Status.TOO_MANY_PANELS
    plain = turns(1)
    close(short(0.7), plain(0.7), atol=1e-13)
    close(short.t[: len(plain.t)], plain.t, rtol=1e-6)
    assert (short.t[len(plain.t) :] == 1).all()
    assert (short.y[len(plain.t) :] == short.y[-1]).all()


def brusselator(t, state):
    x, y, _, _ = state
    return jnp.array([1 - 4 * x + x**2 * y, 3 * x - x**2 * y, 0, 0])


def lorenz(t, state):
    x, y, z, _ = state
    return jnp.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z, 0])


SYSTEMS = [brusselator, lorenz, lambda t, state: jnp.append(xue_bai(t, state[:3]), 0)]


def solve_system(index, alpha, end, y0, dy0=0, rtol=1e-8):
    """They share a program, so each has four components, of which the last stays zero."""

    def f(t, state, index):
        return lax.switch(index, SYSTEMS, t, state)

    options = {"args": (index,), "method": jf.Adaptive(rtol, max_panels=2000)}
    return jf.solve_ivp(f, np.ones(4) * alpha, (0, end), y0, np.ones(4) * dy0, **options)


@pytest.mark.slow
def test_the_brusselator():
    sol = solve_system(0, [1.3, 0.8, 1, 1], 220, [1.2, 2.8, 0, 0], [1, 0, 0, 0], 1e-10)
    close(sol.y[-1, :2], [1.0097684171, 2.1581264031], atol=1e-10)  # arXiv 2506.04188


@pytest.mark.slow
def test_xue_and_bai():
    sol = solve_system(2, [0.5, 0.2, 0.6, 1], 5, [1, 0.5, 0.3, 0])
    close(sol.y[:, :3], xue_bai_solution(sol.t), atol=6e-8)


@pytest.mark.slow
def test_chaos_and_a_component_that_stays_zero():
    assert solve_system(1, 1, 5, [1, 1, 1, 0]).success
    with pytest.warns(jf.ConvergenceWarning, match="chaos"):
        assert solve_system(1, 1, 60, [1, 1, 1, 0]).error > 1e-3


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        sol = jf.solve_ivp(linear, 0.5, (0, 100), 1, args=(-1,), method=jf.Adaptive())
        assert sol.y.dtype == sol.error.dtype == np.float32
        close(sol.y, erfcx(np.sqrt(np.float64(sol.t))), atol=1e-4)
        sol = jf.solve_bvp(linear, 1.5, (0, 1), (1, 2), args=(300,), method=jf.Adaptive())
        value = float(sol(0.99))
    close(value, known_family.layer_solution(0.99, 1.5, 300.0, 1, 2, 1)[0], atol=2e-4)


@pytest.mark.slow
def test_derivatives_in_a_batch_with_a_failed_member():
    def exact(alpha, start, onset, t):
        return mittag_leffler(-((t - start) ** alpha), alpha) + (t - onset) ** alpha * (
            mittag_leffler(-((t - onset) ** alpha), alpha, alpha + 1)
        )

    def solved(p, y0):
        alpha, start, onset, t = p
        method = jf.Adaptive(1e-10, breaks=(onset,))
        sol = jf.solve_ivp(lambda t, y: (t > onset) - y, alpha, (start, 2), y0, method=method)
        return sol(t)

    point = np.array([0.8, 0.0, 0.3, 1.2])
    gradients = jax.jit(jax.vmap(jax.grad(solved), (None, 0)))(point, np.array([1, np.nan]))
    close(gradients, [gradient_of(exact, point), np.zeros(4)], atol=1e-8)


@pytest.mark.slow
def test_two_breaks_close_together_each_have_their_derivative():
    def end(onsets):
        method = jf.Adaptive(breaks=onsets)
        sol = jf.solve_ivp(lambda t, y: (t > onsets).sum() - y, 0.6, (0, 1), 1.0, method=method)
        return sol(1)

    gradient = jax.jit(jax.grad(end))
    for gap in 1e-6, 1e-10, 1e-11:
        left = 0.5 - np.array([0, gap])
        close(gradient(1 - left), -(left**-0.4) * mittag_leffler(-(left**0.6), 0.6, 0.6), 1e-7)


@pytest.mark.slow
def test_a_failure_under_a_plain_grad_warns():
    def end(y0):
        return jf.solve_ivp(lambda t, y: y**2, 1, (0, 2), y0, method=jf.Adaptive())(2)

    with pytest.warns(jf.ConvergenceWarning, match="blows up"):
        assert jax.grad(end)(1.0) == 0
