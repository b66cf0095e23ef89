"""A batch may be empty, or of a size that an exported program learns only when it runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SMALL_METHODS, close, name, slow

import jaxfrac as jf


def slope(end, method, **options):
    """It is `end` / sinh(1)."""
    return jf.solve_bvp(lambda t, y: y, 2, (0, 1), (0, end), method=method, **options).dy0


@pytest.mark.parametrize("method", [*SMALL_METHODS, *slow(jf.Spectral(), jf.Adaptive())], ids=name)
def test_an_empty_batch(method):
    program = jax.jit(jax.vmap(lambda end: slope(end, method)))
    assert program(np.zeros(0)).shape == (0,)


@pytest.mark.slow
def test_the_gradient_of_an_empty_batch_of_systems_is_zero():
    def total(rates, starts):
        def end(y0):
            return jf.solve_ivp(lambda t, y: rates * y, 1, (0, 1), y0, method=jf.BDF2(4)).y[-1]

        return jax.vmap(end)(starts).sum()

    close(jax.jit(jax.grad(total))(jnp.ones(3), np.zeros((0, 3))), 0)


@pytest.mark.slow
@pytest.mark.transforms
def test_adaptive_is_exported_with_a_symbolic_batch_size():
    def end(rate):
        return jf.solve_ivp(lambda t, y: rate * y, 1, (0, 1), 1.0, method=jf.Adaptive())(1.0)

    rates = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported = jax.export.export(jax.jit(jax.vmap(end)))(rates)
    close(exported.call(np.array([-1.0, 0.5, 2])), np.exp([-1, 0.5, 2]), rtol=1e-8)
    slopes = jax.vmap(lambda end: slope(end, jf.Adaptive()))
    assert jax.eval_shape(slopes, rates).shape == rates.shape
