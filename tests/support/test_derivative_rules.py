"""Derivatives that are attached to a result which was found without them."""

import jax
import jax.numpy as jnp
import numpy as np
from problems import close

from jaxfrac._support.derivatives import differentiable_if, forward_mode, root_of
from jaxfrac._support.probes import nan_derivative_if, when_differentiated


def test_a_root_has_the_first_and_second_derivatives_of_its_equation():
    def cube_root(a):
        return root_of(lambda a, x: x**3 - a, a, jnp.full((), 2.0))

    derivatives = jax.jit(jax.value_and_grad(jax.grad(cube_root)))(8.0)
    close(derivatives, [1 / 12, -1 / 144], rtol=1e-15)


def test_forward_mode_gives_the_gradient_of_each_argument():
    def total(base, exponent):
        return forward_mode(jnp.power)(base, exponent).sum()

    in_base, in_exponent = jax.jit(jax.grad(total, (0, 1)))(np.array([2.0, 3]), 2.0)
    close([*in_base, in_exponent], [4, 6, 4 * np.log(2) + 9 * np.log(3)], rtol=1e-15)


def test_a_gate_stops_a_nan():
    def gated_root(x):
        return jnp.sqrt(differentiable_if(x > 0, x))

    close(jax.jit(jax.vmap(jax.grad(gated_root)))(np.array([4.0, -1])), [0.25, 0])


def test_a_spoiled_derivative_is_nan_unless_it_is_masked():
    def masked(x, spoiled, used):
        return jnp.where(used, nan_derivative_if(spoiled, x, 3 * x), 0)

    gradient = jax.jit(jax.grad(masked))
    assert np.isnan(gradient(1.0, True, True))
    close([gradient(1.0, False, True), gradient(1.0, True, False)], [3, 0])


def test_a_check_runs_only_where_its_inputs_move():
    def factor(x):
        return when_differentiated(lambda x, probe, given: given + 1, x, jnp.ones(()))

    assert jax.jit(factor)(5.0) == 1
    assert jax.jit(jax.grad(lambda x: x * factor(x)))(5.0) == 2
