"""Nonlocal conditions, orders up to 4, unknown parameters, and complex and structured states."""

import collections
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import (
    close,
    gradient_of,
    linear,
    mittag_leffler,
    mp_mittag_leffler,
    name,
    order,
    slow,
)

import jaxfrac as jf

COLLOCATION, ADAPTIVE = jf.Collocation(), jf.Adaptive(1e-10)
# f, alpha, the conditions, the order of the first free derivative at 0, its value, and y(0.5).
PROBLEMS = {
    "integral": (
        lambda t, y: 1 - 2 * y, 1.6, lambda y: (y(0), y(1) - y.integral(1) / 2),
        1, -0.97934476200692, -0.204722400296706,
    ),
    "derivative": (
        lambda t, y: 1 - 2 * y, 1.6, lambda y: (y(0), y.derivative(1, 0.5) - y(0.4)),
        1, -4.74358633853916, -1.77686497221147,
    ),
    "order 2.5": (
        lambda t, y: -y, 2.5, lambda y: (y(0) - 1, y.derivative(0), y(1) - 0.5),
        2, -0.431021388754355, 0.89355329902806,
    ),
    "beam": (
        lambda t, y: 10 * y + 1, 3.5, lambda y: (y([0, 1]), y.derivative([0, 1])),
        2, 0.0878714037962448, 0.00227421421538072,
    ),
}  # fmt: skip
EIGENVALUES = {2.0: 2.11027708433, 14.0: 13.7653822323, 24.0: 24.2432867608}


def errors(problem, method, **options):
    f, alpha, conditions, k, derivative, middle = PROBLEMS[problem]
    sol = jf.solve_bvp(f, alpha, (0, 1), jf.Conditions(conditions), method=method, **options)
    return np.array([sol.derivative(0, k) - derivative, sol(0.5) - middle])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method"),
    [
        ("integral", COLLOCATION),
        ("beam", COLLOCATION),
        ("derivative", COLLOCATION),
        ("order 2.5", COLLOCATION),
        ("derivative", ADAPTIVE),
        ("beam", ADAPTIVE),
    ],
    ids=lambda x: x if isinstance(x, str) else name(x),
)
def test_reference_values(problem, method):
    close(errors(problem, method), 0, atol=1e-10)


@pytest.mark.slow
def test_global_newton_meets_nonlocal_conditions():
    close(errors("integral", COLLOCATION, shooting=jf.GlobalNewton()), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("problem", "kind"),
    slow(("beam", jf.BDF2), ("derivative", jf.Trapezoid), ("order 2.5", jf.ABM)),
)
def test_equal_steps_converge_at_second_order(problem, kind):
    close(order(*(errors(problem, kind(n))[1] for n in (150, 600))), 2, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", [COLLOCATION, ADAPTIVE], ids=name)
def test_eigenvalues(method):
    for guess, expected in EIGENVALUES.items():
        sol = jf.solve_bvp(
            lambda t, y, lam: -lam * y,
            1.5,
            (0, 1),
            lambda ya, dya, yb, dyb, lam: (ya - 1, dya, yb),
            unknowns=guess,
            method=method,
        )
        close(sol.unknowns, expected, atol=1e-9)
        assert sol.y.ndim == 1


@pytest.mark.parametrize(
    ("method", "atol"),
    [
        (COLLOCATION, 1e-11),
        *slow((ADAPTIVE, 1e-9), (jf.BDF2(), 1e-5), (jf.ABM(), 1e-5), (jf.Trapezoid(), 1e-5)),
    ],
    ids=name,
)
def test_derivatives_and_integrals_of_a_solution(method, atol):
    sol = jf.solve_ivp(linear, 2.5, (1, 3), 1, 0, higher=(2,), args=(-1.0,), method=method)
    t = np.array([0, 0.3, 1, 2])

    def exact(b):  # D^b of E(-t^2.5) + 2 t^2 E_3(-t^2.5), less what D^b takes from 1 and t^2
        def term(k):
            return t ** (k - b) * mittag_leffler(-(t**2.5), 2.5, k + 1 - b)

        return (term(0) if b <= 0 else -term(2.5)) + 2 * (term(2) if b <= 2 else -term(4.5))

    close(sol(1 + t), exact(0), atol=atol)
    for b in (0.4, 1, 2, 2.2, 2.5):
        close(sol.derivative(1 + t, b), exact(b), atol=atol)
        close(sol.integral(1 + t, b), exact(-b), atol=atol)
    with pytest.raises(ValueError, match=r"at most alpha = 2\.5"):
        sol.derivative(2, 2.6)


@pytest.mark.slow
def test_a_third_order_equation_over_a_long_span():
    def f(t, y, d25, d2, d1, d05):
        return 6 * jnp.cos(t) - d25 - d2 - 4 * d1 - d05 - 4 * y

    method = jf.Adaptive(1e-6, max_panels=4000)
    lower = 2.5, 2, 1, 0.5
    sol = jf.solve_ivp(f, 3, (0, 5000), 1, 1, higher=(-1,), lower_orders=lower, method=method)
    close(sol.y[-1], np.sin(5000) + np.cos(5000), atol=1e-6)


@pytest.mark.slow
def test_gradients_through_a_nonlocal_condition_and_an_eigenvalue():
    # y = t E_{a,2}(-lam t^a), whose derivative of order b vanishes at the point for this lam.
    def eigenvalue(p):
        alpha, point, b = p
        conditions = jf.Conditions(
            lambda y, lam: (y(0), y.derivative(0) - 1, y.derivative(point, b))
        )
        options = {"unknowns": 6.0, "method": COLLOCATION}
        return jf.solve_bvp(
            lambda t, y, lam: -lam * y, alpha, (0, 1), conditions, **options
        ).unknowns

    def zero(lam, alpha, point, b):
        return mittag_leffler(-lam * point**alpha, alpha, 2 - b)

    p = np.array([1.8, 0.9, 0.5])
    lam, gradient = jax.jit(jax.value_and_grad(eigenvalue))(p)
    partials = gradient_of(zero, [lam, *p])
    close(zero(float(lam), *p), 0, atol=1e-11)
    close(gradient, -partials[1:] / partials[0], rtol=1e-8)


def test_a_complex_solve_and_its_gradient():
    def end(rate):
        return jf.solve_ivp(linear, 0.7, (0, 1), 1 + 0j, args=(rate,), method=COLLOCATION)(1.0)

    z = -1 + 2j
    value, slope = jax.jit(jax.value_and_grad(end, holomorphic=True))(z)
    close(value, complex(mp_mittag_leffler(z, 0.7)), atol=1e-12)
    close(slope, complex(mp_mittag_leffler(z, 0.7, 0.7)) / 0.7, atol=1e-12)


@pytest.mark.slow
def test_a_complex_boundary_problem_with_the_default_method():
    sol = jf.solve_bvp(linear, 2, (0, 1), (1, jf.Neumann(1j * np.exp(1j))), args=(-1.0,))
    close(sol.y, np.exp(1j * sol.t), atol=1e-5)
    assert sol.residual.dtype == sol.guesses.dtype == complex
    assert [text.get_text() for text in jf.plot.solution(sol).get_legend().texts] == [
        "Re y",
        "Im y",
    ]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("method", [COLLOCATION, ADAPTIVE], ids=name)
def test_a_batch_of_dicts(method):
    def f(t, y):
        return {"decay": -y["decay"], "pair": jnp.array([2, 0]) + 0 * y["pair"]}

    def solve(start):
        y0, alpha = {"decay": start, "pair": [0, 1]}, {"decay": 1, "pair": 2}
        return jf.solve_ivp(f, alpha, (0, 1), y0, 0, method=method)

    sols = pickle.loads(pickle.dumps(jax.vmap(solve)(np.array([1.0, 2]))))
    close(sols(0.5)["decay"], np.exp(-0.5) * np.array([1, 2]), atol=1e-10)
    close(sols[1].integral([1.0])["pair"], [[1 / 3, 1]], atol=1e-10)
    assert sols.y["pair"].shape == (*sols.t.shape, 2)
    assert "pair: float64(2," in repr(sols)
    legend = jf.plot.solution(sols).get_legend()
    assert [text.get_text() for text in legend.texts] == ["decay", "pair[0]", "pair[1]"]
    plt.close("all")


def test_a_named_tuple_stays_an_array_for_an_f_that_treats_it_as_one():
    state = collections.namedtuple("State", "x v")
    options = {"alpha": 1, "t_span": (0, 1), "y0": state(0, 3), "method": jf.Trapezoid(1)}
    close(jf.solve_ivp(lambda t, y: state(y.v, 0), **options).y.x, [0, 3], atol=1e-14)
    close(jf.solve_ivp(lambda t, y: 0 * y + 1, **options).y[-1], [1, 4], atol=1e-14)


def test_mittag_leffler_up_to_order_four():
    rng = np.random.default_rng(0)
    z = 10 ** rng.uniform(-3, 6, 200) * np.exp(1j * np.pi * rng.integers(-8, 8, 200) / 8)
    alpha, beta = np.minimum(rng.uniform(2, 4.3, 200), 4), rng.uniform(0.1, 6, 200)
    exact = [complex(mp_mittag_leffler(*x)) for x in zip(z, alpha, beta, strict=True)]
    close(jf.mittag_leffler(z, alpha, beta), exact, rtol=1e-11)
