import hard_family
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import RULES, bratu, close, linear, name, paper_f, slow

import jaxfrac as jf
from jaxfrac import _shooting


def troesch(t, y):
    return 5 * jnp.sinh(5 * y)


@pytest.mark.parametrize("rule", [RULES[0], *slow(*RULES[1:])], ids=name)
def test_troesch_without_a_guess(rule):
    sol = jf.solve_bvp(troesch, 1.7, (0, 1), (0, 1), shooting=rule, method=jf.BDF2(8192))
    assert np.isnan(sol.residuals).any()
    close([sol.dy0, sol(0.5)], [0.00888675931308, 0.0215897365156], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES, ids=name)
def test_the_hard_family(rule):
    """The first 100 of the family. The benchmark runs all 1,000."""
    family = jax.tree.map(lambda x: x[:100], hard_family.draw(1000))
    success, gap, _ = jf.sweep(lambda p: hard_family.confirmed(p, rule, 256), family)
    assert (success & (gap < 5e-3)).all()


@pytest.mark.slow
def test_bratu_without_a_solution_says_what_to_do():
    with pytest.warns(jf.ConvergenceWarning, match="may have no solution.*find_solutions"):
        sol = jf.solve_bvp(bratu, 2, (0, 1), (0, 0), args=(4.0,))
    assert sol.status == jf.Status.STALLED
    assert sol.shots < 30
    assert abs(sol.residual) == np.nanmin(np.abs(sol.residuals)) > 0.1


def test_growth_that_rounding_cannot_follow_stalls():
    with pytest.warns(jf.ConvergenceWarning, match="floating point"):
        sol = jf.solve_bvp(linear, 2, (0, 1), (1, 0.5), args=(900.0,), method=jf.Collocation())
    assert sol.status == jf.Status.STALLED


@pytest.mark.parametrize("guess", [0.3, -0.15, *slow([0.1, -0.2])], ids=str)
def test_the_zero_solution_is_found_from_elsewhere(guess):
    sol = jf.solve_bvp(pendulum, 2, (0, 7), (0, 0), guess=guess, method=jf.Collocation())
    assert sol.success
    assert not sol.y.any()


def pendulum(t, y):
    return -jnp.sin(y)


class Formula(_shooting.ShootingMap):
    """A shooting map in closed form, which fails outside (low, high)."""

    shape: jax.Array
    low: jax.Array
    high: jax.Array

    def jacobian(self, free, trajectory):
        return jax.jacfwd(lambda free: self.replay(free, trajectory)[0])(free)

    def replay(self, x, trajectory):
        shapes = [
            jnp.maximum(x - 5, 0) - 1,  # flat at first
            x**2 - 2,  # zero slope at the start
            jnp.arctan(20 * (x - 3)),  # Newton diverges
            x**3 - 2 * x + 2,  # Newton cycles, and there is a false minimum
            jnp.expm1(60 * (x - 0.3)),  # the secant creeps
            x - 7.001,
            jnp.where(x > 0.4, 1.0, -1.0),  # a jump
        ]
        return jnp.stack(shapes)[self.shape], None

    def shoot(self, x):
        status = jnp.where((x[0] > self.low) & (x[0] < self.high), 0, 3).astype(jnp.int32)
        return _shooting.Shot(x, self.replay(x, None)[0], status, jnp.ones(1), jnp.ones(1)), None

    def nan_trajectory(self):
        return None


@pytest.mark.parametrize("rule", RULES, ids=name)
def test_awkward_shooting_maps(rule):
    def search(shape, low, high):
        start = _shooting.Start(jnp.zeros(1), *3 * [jnp.ones(1)], jnp.ones(1, bool))
        return _shooting.find_root(
            Formula(shape, low, high), rule, start, _shooting.Tolerance(1e-12), 99
        )

    low, high = np.full(7, -np.inf), np.full(7, np.inf)
    low[5], high[5] = 7, 7.01  # every starting guess fails
    found = jax.jit(jax.vmap(search))(np.arange(7), low, high)
    assert found.status.tolist() == [0] * 6 + [jf.Status.STALLED]
    close(np.abs(found.best.free[:6, 0]), [6, 2**0.5, 3, 1.769292354238631, 0.3, 7.001], atol=1e-11)
    guesses, residuals = jax.vmap(_shooting.Record.history)(found.record)
    for x, r in zip(np.asarray(guesses[:5, :, 0]), residuals[:5, :, 0], strict=True):
        change = np.argmax(np.sign(r) != np.sign(r[0]))
        if change:
            assert x[: change + 1].min() <= x[change:].min()
            assert x[change:].max() <= x[: change + 1].max()


@pytest.mark.slow
def test_figure_1_has_three_solutions():
    sols = jf.find_solutions(
        paper_f, 1.55, (0, 5.384), (1, 0.387), (-1, 1), args=(1.3,), method=jf.Collocation(16)
    )
    assert sols.success.tolist() == [True] * 3 + [False] * 5
    assert not sols.truncated.any()
    assert np.isnan(sols.y[3:, 1:]).all()
    close(sols[sols.success].dy0, [-0.489240711889, -0.300580622617, -0.149701056266], atol=1e-10)
    assert sols.check() is sols


@pytest.mark.slow
def test_bratus_solutions_under_jit_vmap_and_grad():
    def slopes(alpha, c):
        sols = jf.find_solutions(
            bratu, alpha, (0, 1), (0, 0), (0, 16), args=(c,), max_solutions=3, samples=32,
            method=jf.Collocation(20, graded=12),
        )  # fmt: skip
        return sols.dy0, sols

    batch = jax.jit(jax.vmap(jax.jacfwd(slopes, 1, has_aux=True)))
    derivative, sols = batch(np.array([1.8, 2, 2, 3]), np.array([1.0, 4, 2, 1]))
    assert sols.status.tolist() == [[0, 0, 6], [6, 6, 6], [0, 0, 6], [1, 1, 1]]
    close(sols.dy0[0, :2], [0.659162557932, 14.658927492859], atol=1e-10)
    # At order 2, y'(0) = s tanh(s / 4) where s^2 = 2 c cosh(s / 4)^2.
    s = np.array([2.3575510538774, 8.5071995707131])
    tanh = np.tanh(s / 4)
    close(sols.dy0[2, :2], s * tanh, atol=1e-10)
    close(derivative[2, :2], (tanh + s / 4 * (1 - tanh**2)) / (4 / s - tanh), rtol=1e-9)
    assert (derivative[~sols.success] == 0).all()


@pytest.mark.slow
def test_too_many_solutions_or_none_are_reported():
    def find(search):
        return jf.find_solutions(
            bratu, 1.8, (0, 1), (0, 0), search, args=(1.0,), max_solutions=1, method=jf.BDF2(100)
        )

    with pytest.warns(jf.ConvergenceWarning, match="raise max_solutions"):
        sols = find((0, 16))
    assert sols.truncated.all()
    close(sols.dy0, [0.659162557932], atol=1e-4)
    with pytest.warns(jf.ConvergenceWarning, match="widen search"):
        assert not find((1, 10)).success.any()


@pytest.mark.slow
def test_a_jump_at_a_singularity_is_not_a_root():
    # The residual changes sign at y(0) = 0 too, where f is infinite.
    sols = jf.find_solutions(
        lambda t, y: 0.49 / y, 1.9, (0, 1), (jf.Neumann(0), 1), (-0.5, 1), samples=30,
        max_solutions=4, method=jf.Collocation(),
    )  # fmt: skip
    close(sols[sols.success].y0, [0.236787336715, 0.599375713203], atol=1e-10)
    assert sols.status[2] != jf.Status.NO_SOLUTION


@pytest.mark.slow
def test_a_root_beside_a_blow_up_or_on_a_sample_is_found_once():
    def find(b1):
        sols = jf.find_solutions(
            troesch, 1.7, (0, 1), (0, b1), (-1, 1), samples=5, method=jf.Collocation(60, graded=6)
        )
        return sols[sols.success]

    sol = find(1)
    close([sol.dy0, sol(0.5)], [[0.00888675931308], [0.0215897365156]], atol=1e-10)
    close(find(0).dy0, [0])
