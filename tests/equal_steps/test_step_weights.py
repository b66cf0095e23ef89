import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from problems import close

from jaxfrac._equal_steps.lubich import missed_of_powers, weights_and_missed
from jaxfrac._equal_steps.trapezoid import trapezoid_quadrature
from jaxfrac._panels import Points
from jaxfrac._support import linalg
from jaxfrac._volterra.legendre import _moments
from jaxfrac._volterra.mesh import radau_points

ORDERS = np.array([0.05, 0.5, 1.0, 1.55, 2.0])
LAGS = [1, 2, 7, 8, 9, 95, 96, 100, 99_999]


@pytest.mark.parametrize("gauss", [False, True])
@pytest.mark.parametrize(
    ("degree", "dtype"), [(8, np.float32), (16, float), (32, float), (64, float)]
)
def test_a_panels_polynomial_is_right_to_rounding(degree, dtype, gauss):
    points, x = Points(degree, gauss), np.linspace(0, 1, 21, dtype=dtype)
    values = np.random.default_rng(degree).normal(size=degree).astype(dtype)
    with mpmath.workdps(40):
        nodes = [mpmath.mpf(node) for node in np.asarray(points.nodes(float))]

        def lagrange(x, own):
            return mpmath.fprod((x - other) / (own - other) for other in nodes if other != own)

        basis = np.array([[float(lagrange(float(t), own)) for own in nodes] for t in x])
    exact = basis @ values
    close(points.interpolate(values, x), exact, 16 * np.finfo(dtype).eps * abs(exact).max())


def test_bdf2_weights():
    orders = np.append(ORDERS, [1e-6, 3.1, 4])
    weights = jax.jit(weights_and_missed, static_argnums=1)(orders[:, None, None], 100_000)[:, 0]

    def exact(a, n):
        terms = (
            mpmath.binomial(n - k + a - 1, n - k) * mpmath.binomial(k + a - 1, k) / 3**k
            for k in range(min(n, 60) + 1)
        )
        return float(sum(terms) * mpmath.mpf(1.5) ** -a)

    with mpmath.workdps(30):
        close(
            weights[:, LAGS], [[exact(mpmath.mpf(a), n) for n in LAGS] for a in orders], rtol=2e-14
        )


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 3e-5)])
def test_what_bdf2_misses_keeps_its_digits_on_long_grids(dtype, rtol):
    orders, exponents, nodes = [0.125, 1.75, 3.875], [0, 1, 0.25], [1, 5, 15, 16, 95, 96, 2000]

    @jax.jit
    def of_all_exponents(order):
        rows = weights_and_missed(order, 2001), missed_of_powers(order, dtype([[0.25]]), 2001)
        return jnp.concatenate(rows, axis=1)[:, 1:]

    missed = of_all_exponents(dtype(orders)[:, None, None])
    with mpmath.workdps(30):
        for a, rows in zip(map(mpmath.mpf, orders), missed, strict=True):
            w = [0, mpmath.mpf(1.5) ** -a]
            for n in range(1, 2001):
                w.append((4 * (n - 1 + a) * w[-1] - (n - 2 + 2 * a) * w[-2]) / (3 * n))
            for p, row in zip(map(mpmath.mpf, exponents), np.asarray(rows), strict=True):
                factor = mpmath.gamma(p + 1) / mpmath.gamma(p + a + 1)
                sums = [sum(w[n - j + 1] * j**p for j in range(n + 1)) for n in nodes]
                expected = [factor * n ** (p + a) - s for n, s in zip(nodes, sums, strict=True)]
                expected, sums = np.array(expected, float), np.array(sums, float)
                # The first nodes take a plain difference, and have the rounding of its terms.
                close(row[nodes] / sums, expected / sums, atol=40 * np.finfo(dtype).eps)
                close(row[nodes][-2:], expected[-2:], rtol=rtol)


def test_trapezoid_weights_keep_their_digits_at_large_lags():
    lag = jax.jit(trapezoid_quadrature, static_argnums=1)(ORDERS[:, None], 100_000).lag

    def exact(p, n):
        return float(((n + 1) ** p - 2 * n**p + (n - 1) ** p) / mpmath.gamma(p + 1))

    with mpmath.workdps(40):
        expected = [[exact(1 + mpmath.mpf(a), n) for n in LAGS] for a in ORDERS]
    close(lag[:, LAGS], expected, rtol=1e-12)


def test_legendre_moments_inside_near_and_far():
    targets = np.array([-0.9, 0.3, 1, 1 + 2**-30, 1.01, 1.031, 1.032, 1.2, 3, 1e9])
    moments = jax.jit(_moments, static_argnums=2)(targets + 1, targets - 1, 16, ORDERS[:, None])

    def exact(z, k, a):
        # Integrate the Taylor expansion of P_k about z, term by term.
        def term(j):
            weight = mpmath.binomial(k, j) * mpmath.binomial(k + j, j)
            return weight * mpmath.hyp2f1(j - k, k + j + 1, j + 1, (1 - z) / 2) / (-2) ** j

        ends = z + 1, max(z - 1, 0)
        return sum(
            term(j) * (ends[0] ** (a + j) - ends[1] ** (a + j)) / (a + j) for j in range(k + 1)
        )

    with mpmath.workdps(200):
        for k in (0, 1, 2, 9, 15):
            expected = [
                [float(exact(mpmath.mpf(z), k, mpmath.mpf(a))) for z in targets] for a in ORDERS
            ]
            close(moments[k] / moments[0], np.array(expected) / moments[0], atol=2e-14)


def test_radau_points():
    close(radau_points(3), [(-1 - 6**0.5) / 5, (-1 + 6**0.5) / 5, 1], atol=1e-15)


@pytest.mark.parametrize("size", [3, 30])
def test_batched_solves_avoid_batched_lapack_which_can_hang(size):
    rng = np.random.default_rng(size)
    matrices, right = rng.normal(size=(6, size, size)), rng.normal(size=(6, size))
    matrices[:, 0, 0] = 0

    @jax.jit
    def solves(matrices, right):
        each = jax.vmap(linalg.solve)(matrices, right)
        shared = jax.vmap(linalg.solve, (None, 0))(matrices[0], right)
        return each, shared, jax.vmap(linalg.determinant_sign)(matrices)

    each, shared, signs = solves(matrices, right)
    close(each, np.linalg.solve(matrices, right[..., None])[..., 0], atol=1e-10)
    close(shared, np.linalg.solve(matrices[0], right.T).T, atol=1e-10)
    close(signs, np.sign(np.linalg.det(matrices)))
    assert 'num_batch_dims = "1"' not in solves.lower(matrices, right).as_text()
