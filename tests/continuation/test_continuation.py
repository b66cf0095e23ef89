"""Curves, folds and branch points, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import close, mittag_leffler

import jaxfrac as jf
from jaxfrac._continuation.locating import Bracket, Sample

TIGHT = jf.Spectral(1e-10)
slow = pytest.mark.slow


def reaction(alpha, heat=0.0, sine=0.0, load=0.0, linear=0.0, square=0.0, **others):
    """One formula for many problems, so that they share a program."""

    def problem(p):
        def f(t, y):
            return -p * (heat * jnp.exp(y) + sine * jnp.sin(y) + linear * y) - load - square * y**2

        return {"f": f, "alpha": alpha, "t_span": (0, 1), "bc": (0, 0), "method": TIGHT} | others

    return problem


def bratus_p(height):
    """At order 2, for this y(1/2)."""
    return 8 * (np.arccosh(np.exp(height / 2)) / np.exp(height / 2)) ** 2


def test_a_bracket_closes_in_on_a_zero():
    def sample(s):
        return Sample(*map(jnp.asarray, (s, 2 * s, np.expm1(3 * s) - 1)))

    bracket = Bracket.between(sample(0.0), sample(1.0))
    for _ in range(10):
        bracket = bracket.with_sample(sample(float(bracket.following(1e-6))))
    assert bracket.is_within(1e-6)
    close(bracket.zero.p, 2 * np.log(2) / 3, atol=1e-14)


@slow
def test_bratus_curve():
    branch = jf.continuation(reaction(2.0, heat=1.0), (0.1, 5))
    assert branch.message == "The curve left p_span at p = 0.1."
    heights = np.asarray(branch.solutions.check()(0.5))
    assert (np.diff(heights) > 0).all()
    close(branch.parameter, bratus_p(heights), rtol=1e-9)
    close(branch.folds, [3.513830719125], atol=1e-10)
    assert not len(branch.branch_points)
    for p in 0.1, 2.0, 3.5138:
        found = np.asarray(branch.at(p).check()(0.5))
        assert found[0] < 1.1868 < found[1]
        close(bratus_p(found), p, rtol=1e-9)
    assert branch.at(4.0).status.shape == (0,)
    with pytest.warns(jf.ConvergenceWarning, match="not followed as far as p = 0.05"):
        assert branch.at(0.05).status.shape == (0,)
    close(jf.plot.branch(branch).lines[1].get_xdata(), branch.folds)
    plt.close("all")
    close(jf.continuation(reaction(1.8, heat=1.0), (0.1, 5)).folds, [3.372219313527], atol=1e-10)


@slow
def test_a_curve_that_starts_beside_its_fold_is_not_closed():
    branch = jf.continuation(reaction(1.8, heat=1.0), (3.3722, 5))
    stored = pickle.loads(pickle.dumps(branch))
    assert stored.message == "The curve left p_span at p = 3.3722."
    close(stored.folds, [3.372219313527], atol=1e-10)
    with pytest.raises(ValueError, match="was pickled"):
        stored.at(3.3722)


@slow
def test_branch_points_of_the_straight_rod():
    branch = jf.continuation(reaction(2.0, sine=1.0), (400, 1))
    close(branch.branch_points, (np.pi * np.arange(6, 0, -1)) ** 2, rtol=1e-10)
    close(branch.solutions.y, 0)
    close(jf.plot.branch(branch).lines[2].get_xdata(), branch.branch_points)
    plt.close("all")


@slow
def test_a_transcritical_point_on_a_curve_that_is_not_zero():
    """y = p t solves it, and another curve crosses that one at each eigenvalue."""

    def problem(p):
        def f(t, y):
            return (y - p * t) * (y - p * t - p)

        return {"f": f, "alpha": 1.8, "t_span": (0, 1), "bc": (0, p), "method": TIGHT}

    branch = jf.continuation(problem, (1, 40))
    close(branch.branch_points, [9.4568568892019, 28.476879119368], rtol=1e-10)
    close(branch.solutions(0.5), branch.parameter / 2, rtol=1e-10)


@slow
def test_two_branch_points_that_lie_close_together():
    found = np.asarray(jf.continuation(reaction(1.8, sine=1.0), (1, 400)).branch_points)
    samples = mittag_leffler(-np.arange(1, 400, 2.0), 1.8, 2)
    assert len(found) == (np.diff(np.sign(samples)) != 0).sum()
    assert np.diff(found).min() < 6
    below, above = (mittag_leffler(-found * (1 + k * 1e-9), 1.8, 2) for k in (-1, 1))
    assert (below * above < 0).all()


@slow
@pytest.mark.parametrize("load", [1e-1, 1e-4])
def test_a_load_keeps_the_curve_from_the_straight_one_nearby(load):
    branch = jf.continuation(reaction(2.0, sine=1.0, load=load), (1, 20))
    assert branch.success
    assert not len(branch.branch_points)
    assert branch.solutions(0.5)[-1] > 2


@slow
def test_a_resonance_ends_at_max_size_or_where_f_overflows():
    problem = reaction(2.0, linear=1.0, load=1.0)
    branch = jf.continuation(problem, (1, 20), max_size=100)
    assert "passed max_size" in branch.message
    p = np.asarray(branch.parameter)
    close(branch.solutions(0.5), (1 / np.cos(np.sqrt(p) / 2) - 1) / p, rtol=1e-7)
    with pytest.warns(jf.ConvergenceWarning, match=r"stops at p = 9.8678.* No step"):
        assert len(jf.continuation(problem, (1, 20)).parameter) > len(p)


@slow
def test_no_first_solution():
    with pytest.warns(jf.ConvergenceWarning, match="No curve starts"):
        branch = jf.continuation(reaction(2.0, heat=1.0), (4, 5))
    assert branch.parameter.shape == branch.solutions.status.shape == (0,)
    with pytest.warns(jf.ConvergenceWarning, match="not followed as far.*No curve starts"):
        assert branch.at(1.0).status.shape == (0,)


@slow
def test_a_curve_that_runs_out_of_points_keeps_them():
    with pytest.warns(jf.ConvergenceWarning, match="Raise max_points"):
        branch = jf.continuation(reaction(2.0, heat=1.0), (0.1, 5), max_points=4)
    assert branch.status == jf.Status.TOO_MANY_POINTS
    assert len(branch.parameter) == 4
    close(branch.parameter, bratus_p(np.asarray(branch.solutions.check()(0.5))), rtol=1e-9)


@slow
def test_two_eigenvalues_merge_at_a_fold_in_the_order():
    def problem(alpha):
        return {
            "f": lambda t, y, lam: -lam * y,
            "alpha": alpha,
            "t_span": (0, 1),
            "bc": lambda ya, dya, yb, dyb, lam: (ya, dya - 1, yb),
            "unknowns": 10.0,
            "guess": lambda t: jnp.sin(np.pi * t) / np.pi,
            "method": TIGHT,
        }

    branch = jf.continuation(problem, (2, 1.2))
    close(branch.folds, [1.599115206323013], atol=1e-10)
    at_fold = np.asarray(branch.parameter == branch.folds[0])
    close(branch.solutions.unknowns[at_fold], 14.00869902555538, rtol=1e-8)
    close(branch.solutions.unknowns[np.array([0, -1])], [np.pi**2, 4 * np.pi**2], rtol=1e-10)


@slow
@pytest.mark.parametrize(("alpha", "fold"), [(1.0, 0.41606887586), (1.5, 0.57107004658)])
def test_the_laplacians_first_fold(alpha, fold):
    problem = reaction(alpha, heat=1.0, t_span=(-1, 1), kind=jf.Riesz())
    close(jf.continuation(problem, (0.1, 1), max_size=2).folds, [fold], atol=1e-10)


@slow
def test_the_derivative_of_a_fold_in_a_batch_with_a_failure():
    """Against differences of the folds themselves, and in the heat against scaling."""

    def fold(numbers):
        problem = reaction(numbers[0], heat=numbers[1])
        branch = jf.continuation(problem, (3, 4), max_points=32)
        return jnp.nansum(branch.folds), branch.status

    points = np.array([[1.8, 1], [1.8 - 1e-4, 1], [1.8 + 1e-4, 1], [2.5, 1]])
    (folds, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(fold, has_aux=True)))(points)
    assert status.tolist() == [0, 0, 0, jf.Status.INVALID_INPUT]
    close(slopes[0], [(folds[2] - folds[1]) / 2e-4, -3.372219313527], atol=1e-7)
    close(slopes[3], 0)


@pytest.mark.parametrize(
    ("problem", "span", "error", "words"),
    [
        (
            lambda p: reaction(2.0)(p) | {"bc": (jnp.zeros(int(p)), 0)},
            (1, 3),
            TypeError,
            "No shape",
        ),
        (lambda p: (p, 1), (1, 2), TypeError, "by name"),
        (reaction(2.0, tspan=(0, 1)), (1, 2), TypeError, "unexpected keyword argument 'tspan'"),
        (lambda p: {"f": jnp.sin}, (1, 2), TypeError, "missing a required argument"),
        (reaction(2.0, method=jf.BDF2()), (1, 2), ValueError, "with a tolerance"),
        (reaction(2.5), (1, 2), ValueError, "alpha must satisfy"),
        (reaction(2.0), (1, 1), ValueError, "two different values"),
        (reaction(2.0), 1, ValueError, "must be a pair"),
    ],
)
def test_refusals(problem, span, error, words):
    with pytest.raises(error, match=words):
        jf.continuation(problem, span)
