"""Systems that are too large for a panel's whole matrix, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from jax.tree_util import Partial
from problems import close, gradient_of, mittag_leffler, name, slow
from scipy import sparse

import jaxfrac as jf
from jaxfrac._large import band, coupling_for, missed_entry

POINTS, MODES, AMOUNTS = 400, np.array([1, 4, 15]), np.array([1, 0.5, 0.25])
WIDTH = 1 / (POINTS + 1)
SHAPES = np.sin(np.pi * np.outer(MODES, WIDTH * np.arange(1, POINTS + 1)))
TRIDIAGONAL = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(POINTS, POINTS))
METHODS = [jf.Adaptive(1e-8), jf.Collocation()]


def diffusion(t, u, diffusivity):
    return diffusivity * jnp.diff(jnp.pad(u, 1), 2) / WIDTH**2


def subdiffusion(alpha, diffusivity=1.0, pattern=TRIDIAGONAL, **options):
    options |= {"args": (diffusivity,), "jac_sparsity": pattern}
    return jf.solve_ivp(diffusion, alpha, (0, 0.2), AMOUNTS @ SHAPES, 0.0, **options)


def exact(t, alpha, diffusivity=1.0):
    rates = diffusivity * 4 * np.sin(np.pi * MODES * WIDTH / 2) ** 2 / WIDTH**2
    return (AMOUNTS * mittag_leffler(-rates * t**alpha, alpha)) @ SHAPES


def ring(size):
    """The second difference with periodic ends."""
    shift = sparse.eye(size, k=1) + sparse.eye(size, k=1 - size)
    return shift + shift.T - 2 * sparse.eye(size)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=name)
def test_subdiffusion(method):
    for alpha in 0.3, 0.7777, 1.5:
        sol = subdiffusion(alpha, method=method)
        for t in 1e-4, 0.2:
            close(sol(t), exact(t, alpha), 1e-9)


@pytest.mark.parametrize("count", [1, 5])
def test_a_band_is_found_transposed_and_solved(count):
    rng, size = np.random.default_rng(0), 37
    matrix = rng.normal(size=(size, size)) + 8 * np.eye(size)
    if count > 1:
        mixed = rng.permutation(size)
        matrix = np.triu(np.tril(matrix, 3), -2)[mixed][:, mixed]
    coupling, right = coupling_for(size, sparse.csr_array(matrix != 0)), rng.normal(size=size)
    assert (coupling.block < 8) == (count > 1)

    def solve(found):
        solved = band.solve(band.factor(found), band.in_blocks(coupling, right))
        return band.from_blocks(coupling, solved)

    padding = 1 - band.in_blocks(coupling, np.ones(size))
    found = band.band_of(coupling, lambda v: matrix @ v, right.dtype)
    found = found.at[len(found) // 2].add(padding[..., None] * np.eye(coupling.block))
    close(solve(found), np.linalg.solve(matrix, right), 1e-13)
    close(solve(band.transposed(found)), np.linalg.solve(matrix.T, right), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=name)
def test_gradients_in_a_batch_with_a_failed_member(method):
    def middle(alpha, diffusivity):
        sol = subdiffusion(alpha, diffusivity, method=method)
        return jnp.where(sol.success, sol(0.2)[100], 0)

    def total(alphas, diffusivity):
        return jax.vmap(middle, (0, None))(alphas, diffusivity).sum()

    program, alphas = jax.jit(jax.grad(total, (0, 1))), jnp.array([0.613, 1.3, jnp.nan])
    truth = np.transpose(
        [gradient_of(lambda *x: exact(0.2, *x)[100], (a, 0.7)) for a in alphas[:2]]
    )
    in_orders, in_diffusivity = program(alphas, 0.7)
    close(in_orders, [*truth[0], 0], rtol=1e-8)
    close(in_diffusivity, truth[1].sum(), rtol=1e-8)
    if isinstance(method, jf.Collocation):
        assert jax.export.export(program, platforms=["cuda"])(alphas, 0.7).platforms == ("cuda",)


@pytest.mark.slow
def test_a_gradient_on_so_fine_a_grid_that_f_is_noisy():
    points = 6000
    u0 = np.sin(np.pi * np.arange(1, points + 1) / (points + 1))
    rate = 4 * (points + 1) ** 2 * np.sin(np.pi / (points + 1) / 2) ** 2
    pattern = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(points, points))

    def value(alpha, c):
        def f(t, u):
            return c * jnp.diff(jnp.pad(u, 1), 2) * (points + 1) ** 2

        options = {"method": jf.Collocation(3, graded=6), "jac_sparsity": pattern}
        return jf.solve_ivp(f, alpha, (0, 0.2), u0, 0, **options)(0.2)[2000]

    truth = gradient_of(lambda a, c: u0[2000] * mittag_leffler(-c * rate * 0.2**a, a), (1.5, 1))
    close(jax.grad(value, (0, 1))(1.5, 1.0), truth, rtol=1e-8)


@pytest.mark.slow
def test_two_fields_of_two_orders_on_a_torus():
    side, orders = 12, {"u": 0.6, "v": 0.9}
    laplacian = sparse.kronsum(ring(side), ring(side))
    x = 2 * np.pi * np.arange(side) / side
    shape, rate = np.outer(np.cos(x + 0.1), np.sin(2 * x + 0.3)), 2 * np.cos(x[1:3]).sum() - 4

    def spread(u):
        return sum(jnp.roll(u, k, axis) for k in (-1, 1) for axis in (0, 1)) - 4 * u

    def f(t, y):  # the coupling vanishes on the solution
        apart = y["u"] - shape * (1 + t**0.6) + y["v"] - shape * (1 + t**0.9)
        forcing = {
            k: jax.scipy.special.gamma(1 + a) - 1e3 * rate * (1 + t**a) for k, a in orders.items()
        }
        return {k: 1e3 * spread(y[k]) + forcing[k] * shape - 50 * jnp.sinh(apart) for k in y}

    pattern = sparse.bmat([[laplacian, sparse.eye(side**2)], [sparse.eye(side**2), laplacian]])
    sol = jf.solve_ivp(f, orders, (0, 2), {"u": shape, "v": shape}, jac_sparsity=pattern)
    for key, alpha in orders.items():
        close(sol(1.3)[key], shape * (1 + 1.3**alpha), 1e-8)


@pytest.mark.slow
def test_a_front_from_a_state_of_zeros_with_no_pattern_against_scipy():
    def f(t, u):
        return 400 * jnp.diff(jnp.r_[1.0, u, 0.0], 2) + 20 * u * (1 - u)

    sol = jf.solve_ivp(f, 1, (0, 0.2), np.zeros(60), method=jf.Adaptive())
    tight = {"rtol": 1e-12, "atol": 1e-15, "method": "DOP853"}
    truth = scipy.integrate.solve_ivp(jax.jit(f), (0, 0.2), np.zeros(60), **tight).y[:, -1]
    close(sol(0.2), truth, rtol=1e-8)


@pytest.mark.slow
def test_thousands_of_mild_components_need_no_hint():
    y0 = np.linspace(1, 2, 2500)

    def mean(rate):
        sol = jf.solve_ivp(lambda t, y: rate * y.mean() - y, 0.8, (0, 1), y0, method=METHODS[0])
        return sol(1.0).mean()

    truth = 1.5 * mittag_leffler(-0.6, 0.8, np.array([1, 0.8])) / [1, 0.8]
    close(jax.value_and_grad(mean)(0.4), truth, rtol=1e-8)


def test_a_plain_call_names_the_entry_that_a_pattern_misses():
    pattern = TRIDIAGONAL.toarray() != 0
    pattern[271, 270] = False
    with pytest.raises(ValueError, match=r"misses the entry \[271, 270\]"):
        subdiffusion(0.5, pattern=pattern)


@pytest.mark.slow
def test_a_wrong_pattern_changes_neither_the_value_nor_the_gradient():
    matrix, y0 = 300 * ring(40).toarray(), np.cos(2 * np.pi * np.arange(40) / 40 + 0.1)
    rate = 300 * (2 * np.cos(2 * np.pi / 40) - 2)

    def first(c):
        def f(t, y):
            return c * matrix @ y

        return jf.solve_ivp(f, 0.8, (0, 1), y0, jac_sparsity=np.eye(40, dtype=bool))(1.0)[0]

    truth = y0[0] * mittag_leffler(rate, 0.8, np.array([1, 0.8])) * [1, rate / 0.8]
    close(jax.jit(jax.value_and_grad(first))(1.0), truth, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pattern": np.ones((3, 3), bool)}, r"shape \(400, 400\)"),
        ({"pattern": "tridiagonal"}, "boolean array or a SciPy sparse matrix"),
        ({"method": jf.BDF2(64)}, "BDF2 cannot serve a call with jac_sparsity.*Adaptive"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        subdiffusion(0.5, **options)


@pytest.mark.slow
def test_a_call_that_would_not_fit_is_refused():
    ones, remedy = np.ones(200_000), r"would need [\d,.]+ GB.*200,000 components.*jac_sparsity"

    def by_equal_steps(y0):
        return jf.solve_ivp(lambda t, y: -y, 0.5, (0, 1), y0, method=jf.Trapezoid(64)).y

    for call in by_equal_steps, jax.jit(by_equal_steps):
        with pytest.raises(ValueError, match=remedy):
            call(ones)
    with pytest.raises(ValueError, match=remedy):
        jf.solve_bvp(lambda t, y: -y, 1.5, (0, 1), (ones, 0), method=jf.Adaptive())


@pytest.mark.parametrize("method", slow(*METHODS), ids=name)
def test_a_progress_bar(method, capsys):
    sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 1), 1.0, method=method, progress=True)
    close(sol(1), np.exp(-1), 1e-9)
    assert "100% of the span" in capsys.readouterr().err


def test_the_rounding_of_an_fft_is_no_entry_of_a_pattern():
    spectrum = np.fft.rfft(ring(100).toarray()[0])
    field = Partial(lambda t, u: jnp.fft.irfft(spectrum * jnp.fft.rfft(u[0])))
    at, pattern = (np.zeros(()), np.ones((1, 100))), ring(100).tolil()
    assert missed_entry(field, *at, sparse.csr_array(pattern != 0)) is None
    pattern[0, 99] = 0
    assert missed_entry(field, *at, sparse.csr_array(pattern != 0)) == (0, 99)


def test_a_result_that_would_not_fit_is_refused_before_anything_compiles(compilations):
    size = 5_000_000
    pattern = sparse.eye_array(size) + sparse.eye_array(size, k=1)
    options = {"jac_sparsity": pattern, "method": jf.Adaptive(max_panels=100_000)}
    with pytest.raises(ValueError, match=r"would need [\d,.]+ GB.*5,000,000 components"):
        jf.solve_ivp(lambda t, y: -y, 0.5, (0, 1), np.ones(size), **options)
    assert not compilations
