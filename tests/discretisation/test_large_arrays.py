"""A batch shares the large arrays that f reads, and a failed member still spoils no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

import jaxfrac as jf
from jaxfrac._sweep import chunks


@pytest.mark.slow
def test_a_matrix_is_not_copied_for_each_member():
    matrix = np.random.default_rng(0).normal(size=(1000, 1000)) / 1000

    def end(k):
        def f(t, y):
            return -k * jnp.tanh(matrix @ (y * jnp.ones(1000))).mean()

        return jf.solve_ivp(f, 0.8, (0, 1), 1.0, method=jf.Trapezoid(2)).y[-1]

    need = jax.jit(jax.vmap(jax.grad(end))).lower(np.ones(256)).compile().memory_analysis()
    assert need.temp_size_in_bytes < 100e6


def test_a_table_does_not_shrink_the_chunks(monkeypatch):
    def chunk_size(entries):
        grid = np.linspace(0, 1, entries)

        def end(k):
            def f(t, y):
                return -k * y + jnp.interp(t, grid, grid)

            return jf.solve_ivp(f, 0.8, (0, 1), 1.0, method=jf.Trapezoid(8)).y[-1]

        def stop(signature, devices, size):
            raise StopIteration(size)

        monkeypatch.setattr(chunks, "program_for", stop)
        with pytest.raises(StopIteration) as stopped:
            jf.sweep(end, np.ones(10**5))
        return stopped.value.value

    assert chunk_size(10**6) == chunk_size(1000) > 1


@pytest.mark.slow
def test_failed_members_leave_the_gradient_in_a_shared_array_alone():
    """f is constant in time, so that y(1) = y0 + f. In the second row all members fail."""

    def loss(weights, scales, starts):
        def member(scale, y0):
            def f(t, y):
                return jnp.sqrt(scale) * (weights**2).sum() + 0 * jnp.log(y)

            sol = jf.solve_ivp(f, 1, (0, 1), y0, method=jf.Trapezoid(2))
            return jnp.where(sol.success, sol.y[-1], 0)

        return jax.vmap(jax.vmap(member), (None, 0))(scales, starts).sum()

    gradient = jax.jit(jax.grad(loss, (0, 2)))
    weights, scales = np.linspace(0, 1, 300), np.array([-1.0, 4, 9])
    starts = np.array([[1, 1, np.nan], [1, -1, np.nan], [np.nan, 2, 3]])
    in_weights, in_starts = gradient(weights, scales, starts)
    close(in_weights, 2 * weights * (2 + 2 + 3), atol=1e-12)
    close(in_starts, [[0, 1, 0], [0, 0, 0], [0, 1, 1]], atol=1e-12)
    close(gradient(weights, scales, starts * np.nan)[0], 0)
