"""`filled` and `check`. The blow-up y = y0 / (1 - c y0 t) fails for c y0 > 1."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import bratu, close, integral_of_power, linear, name, slow

import jaxfrac as jf

PANELS = jf.Collocation(2, 12, graded=0)
STARTS = np.array([0.5, 3.0, 0.25])


def blow_up(y0, c=1.0, method=PANELS):
    return jf.solve_ivp(lambda t, y: c * y**2, 1, (0, 1), y0, method=method)


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(blow_up)(STARTS)


@pytest.mark.parametrize("value", [np.nan, -7])
def test_every_result_of_a_failed_member_is_filled(batch, value):
    sols = batch.filled() if np.isnan(value) else batch.filled(value)
    times = np.array([0.1, 0.9])
    failed = sols[1]
    for result in sols.y[1], sols.y0[1], sols.dy0[1], sols(times)[1], failed(times):
        np.testing.assert_array_equal(result, value)
    for result in sols.derivative(times)[1], sols.integral(times)[1]:
        np.testing.assert_array_equal(result, value)
    close(sols(times)[::2], 1 / (1 / STARTS[::2, None] - times), atol=1e-9)
    close(sols.y[::2], batch.y[::2])
    assert sols.message == batch.message
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(sols))(0.5), sols(0.5))


def test_filling_again_replaces_the_value(batch):
    assert batch.filled().filled(2)(0.5)[1] == 2


def test_a_fill_that_is_not_one_real_number_is_refused(batch):
    with pytest.raises(ValueError, match="value must be one number"):
        batch.filled([0, 1])
    with pytest.raises(TypeError, match="value must be real"):
        batch.filled(1j)


@pytest.mark.parametrize("method", [PANELS, *slow(jf.Spectral(), jf.Adaptive())], ids=name)
def test_a_number_makes_a_mask_safe_for_parameters_outside_the_solve(method):
    def loss(point):
        c, scale, t = point
        sols = jax.vmap(lambda y0: blow_up(y0, c, method))(STARTS).filled(0)
        return jnp.where(sols.success, (sols(t) / scale) ** 2, 0).sum()

    def exact(point):
        c, scale, t = point
        return ((1 / (1 / STARTS[::2] - c * t) / scale) ** 2).sum()

    point = np.array([1, 2, 0.7])
    close(jax.jit(jax.grad(loss))(point), jax.grad(exact)(point), atol=1e-7)


@pytest.mark.slow
def test_a_rough_derivative_is_filled_and_spoils_nothing():
    def value(point, kink, fill):
        rate, t, alpha = point

        def f(t, y):
            return rate * jnp.maximum(t - kink, 0) * y

        sol = jf.solve_ivp(f, alpha, (0, 1), 1, method=jf.Spectral()).filled(fill)
        return sol(t) + sol(1e-20) + sol.y0, sol.status  # on the first panel, y0 meets alpha

    program = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True), (None, 0, 0)))
    kinks, fills = np.array([[0, 0.37, 0.37], [5, 5, np.nan]])
    (values, status), gradients = program(np.array([0, 0.5, 0.8]), kinks, fills)
    assert status.tolist() == [0] + 2 * [jf.Status.ROUGH_DERIVATIVE]
    np.testing.assert_allclose(values, [3, 15, np.nan], atol=1e-9)
    close(gradients[0], [integral_of_power(0.5, 1, 0.8), 0, 0], atol=1e-9)
    close(gradients[1:], 0)


@pytest.mark.slow
def test_the_unknowns_and_the_leaves_of_a_complex_state_are_filled():
    def f(t, y, rate):
        return {"wave": rate * y["wave"]}

    def solve(end):
        def bc(ya, yb, rate):
            return ya["wave"] - 1, yb["wave"] - end

        options = {"unknowns": 0j, "guess": {"wave": 1 + 0j}, "method": PANELS}
        return jf.solve_bvp(f, 1, (0, 1), bc, **options).filled(2 + 1j)

    sols = jax.vmap(solve)(np.array([np.exp(0.5j), np.nan]))
    close(sols.unknowns, [0.5j, 2 + 1j], atol=1e-10)
    close(sols(0.5)["wave"], [np.exp(0.25j), 2 + 1j], atol=1e-10)


def checked(y0):
    sol = blow_up(y0)
    sol.check()
    return sol.y[-1]


@pytest.fixture
def _forget_failed_callbacks():
    """JAX raises again for the last program with a callback when it waits for its effects."""
    yield
    jax.jit(lambda: jax.debug.callback(lambda: None))()
    jax.effects_barrier()


@pytest.mark.transforms
@pytest.mark.usefixtures("_forget_failed_callbacks")
@pytest.mark.parametrize(
    ("transform", "exact"),
    [
        (jax.vmap, lambda y0: y0 / (1 - y0)),
        (lambda f: jax.jit(jax.vmap(f)), lambda y0: y0 / (1 - y0)),
        (lambda f: jax.jit(jax.grad(lambda x: jax.vmap(f)(x).sum())), lambda y0: (1 - y0) ** -2),
        *slow(
            (lambda f: jax.vmap(jax.jit(jax.grad(f))), lambda y0: (1 - y0) ** -2),
            (lambda f: jax.grad(lambda x: jax.lax.map(f, x).sum()), lambda y0: (1 - y0) ** -2),
        ),
    ],
)
def test_check_raises_when_the_program_runs(transform, exact, batch):
    program = transform(checked)
    close(program(STARTS / 8), exact(STARTS / 8), atol=1e-9)
    with pytest.raises(RuntimeError) as raised:
        jax.block_until_ready(program(STARTS))
    assert batch[1].message in str(raised.value)


def test_check_counts_the_members_of_nested_batches(batch):
    grid = batch[np.array([[0, 2, 0], [2, 1, 1]])]
    with pytest.raises(jf.ConvergenceError, match=r"4 of 6 solves succeeded.*\n.* number 4, with "):
        jax.vmap(jax.vmap(jf.Solution.check))(grid)
    assert jax.vmap(jf.Solution.check)(batch[:0]).status.shape == (0,)


@pytest.mark.usefixtures("_forget_failed_callbacks")
def test_check_of_a_traced_batch_gives_its_own_message(batch):
    with pytest.raises(RuntimeError) as raised:
        jax.block_until_ready(jax.jit(jf.Solution.check)(batch))
    assert batch.message in str(raised.value)


@pytest.mark.slow
def test_check_lets_the_empty_slots_of_a_search_pass():
    def slopes(c):
        options = {"args": (c,), "method": PANELS, "samples": 16, "max_solutions": 3}
        return jf.find_solutions(bratu, 2, (0, 1), (0, 0), (0, 12), **options).check().success

    assert jax.vmap(slopes)(np.array([2.0, 3.0])).sum(axis=1).tolist() == [2, 2]
    with pytest.raises(jf.ConvergenceError, match="No solution was found"):
        jax.vmap(slopes)(np.array([2.0, 4.0]))


def test_only_a_program_that_checks_has_a_callback_and_a_batch_has_one():
    def callbacks(finish):
        def solve(rate):
            return finish(jf.solve_ivp(linear, 1, (0, 1), 1, args=(rate,), method=PANELS)).y

        return str(jax.make_jaxpr(jax.vmap(solve))(np.ones(5))).count("debug_callback[")

    assert callbacks(jf.Solution.filled) == 0
    assert callbacks(jf.Solution.check) == 1
