"""Dense and iterative linear solves, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jaxfrac._support import linalg
from jaxfrac._support.krylov import krylov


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


MATRIX = np.eye(12) + np.random.default_rng(0).normal(size=(12, 12)) / 8
RIGHT = np.random.default_rng(1).normal(size=12)


def test_the_gradient_of_a_solve_takes_the_transpose():
    gradient = jax.jit(jax.grad(lambda right: linalg.solve(MATRIX, right) @ RIGHT))
    close(gradient(RIGHT), np.linalg.solve(MATRIX.T, RIGHT), atol=1e-14)


def test_least_squares_leaves_alone_what_the_matrix_does_not_feel():
    matrix, right = np.array([[1.0, 1, 0], [2, 2, 0], [1, -1, 0]]), np.array([1.0, 3, 2])
    close(jax.jit(linalg.least_squares)(matrix, right), np.linalg.pinv(matrix) @ right, atol=1e-6)


@jax.jit
def by_krylov(right, most, wanted):
    return krylov(lambda x: jnp.dot(MATRIX, x), right, np.ones(12), 0, 1e-13, most, wanted)


def test_krylov_reports_the_residual_that_it_leaves():
    x, left = by_krylov(RIGHT, 40, True)
    close(x, np.linalg.solve(MATRIX, RIGHT), atol=1e-12)
    x, left = by_krylov(RIGHT, 2, True)
    assert left > 1e-6
    close(left, np.linalg.norm(RIGHT - MATRIX @ x) / np.linalg.norm(RIGHT), rtol=1e-10)


def test_krylov_lets_a_member_sit_out():
    x, left = by_krylov(RIGHT, 40, False)
    close([*x, left], [*np.zeros(12), 1])


def test_krylov_stops_where_rounding_stalls_it_near_its_goal():
    """The products are rounded to steps of 2^-40, which leave more than the goal."""
    products = []

    def product(x):
        jax.debug.callback(lambda: products.append(1))
        return jnp.round(jnp.dot(MATRIX, x) * 2.0**40) / 2.0**40

    x, _ = jax.jit(lambda b: krylov(product, b, np.ones(12), 0, 1e-13, 200, True))(RIGHT)
    close(x, np.linalg.solve(MATRIX, RIGHT), atol=2e-11)
    assert len(products) < 100
