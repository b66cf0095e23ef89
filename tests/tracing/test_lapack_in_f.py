"""Before 0.12, jaxlib hangs when two batched LAPACK calls run side by side on two cores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

import jaxfrac as jf


def f(t, y, solve):
    matrix = jnp.eye(3) * (2 + y**2) + 0.1
    return 0.1 * solve(matrix + jnp.eye(3), jnp.sin(y)) - solve(matrix, y)


def by_cramer(matrix, right):
    a, b, c = matrix.T
    return (
        jnp.array([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])
        @ right
        / (a @ jnp.cross(b, c))
    )


@pytest.mark.slow
def test_a_batch_with_two_linear_solves_in_f_returns():
    def end(solve, y0):
        return jf.solve_ivp(f, 0.8, (0, 1), y0, args=(solve,), method=jf.BDF2(100)).y[-1]

    starts = np.random.default_rng(0).normal(size=(256, 3))
    program = jax.jit(jax.vmap(lambda y0: end(jnp.linalg.solve, y0))).lower(starts)
    if jax.__version_info__ < (0, 12):  # better to fail than to hang
        assert 'num_batch_dims = "0"' in program.as_text()
        assert all(f'num_batch_dims = "{k}"' not in program.as_text() for k in range(1, 5))
    close(program.compile()(starts)[7], end(by_cramer, starts[7]), atol=1e-13)
