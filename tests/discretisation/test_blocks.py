"""A block of coupled steps,  F = f(u),  u = known + W F,  against NumPy and SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from problems import close
from scipy.optimize import fsolve

import jaxfrac as jf
from jaxfrac._discretisation import Block, blocks, integrate

WEIGHTS = np.array([[0.3, 0, 0], [0.2, 0.3, 0], [0.1, 0.2, 0.3]])
KNOWN = np.array([1.0, 1.2, 1.5])


def cubic_block(rate):
    field = Partial(lambda rate, t, u: rate * u[0] ** 3, rate)
    given = np.arange(3.0), KNOWN[None, None], WEIGHTS[None, None], np.ones(3, bool)
    return Block(field, *given, causal=True)


def cubic_root(rate):
    return fsolve(lambda u: KNOWN + rate * WEIGHTS @ u**3 - u, KNOWN / 2, xtol=1e-12)


@pytest.mark.parametrize("causal", [True, False])
def test_the_linearised_equations_of_a_system(causal):
    rng = np.random.default_rng(0)
    coupling, (shift, source) = rng.normal(size=(2, 2)), rng.normal(size=(2, 2, 3))
    jacobian = np.tile(coupling[:, None], (3, 1, 1, 1))
    solve = jax.jit(blocks.solve_linearised, static_argnums=4)
    states, rates = solve(WEIGHTS[None, None], jacobian, shift[None], source, causal)
    matrix = np.eye(6) - np.kron(coupling, WEIGHTS)
    expected = np.linalg.solve(matrix, (source + coupling @ shift).ravel()).reshape(2, 3)
    close(rates, expected, atol=1e-14)
    close(states[0], shift + expected @ WEIGHTS.T, atol=1e-14)


def test_sweeps_converge_on_a_mild_block_and_give_up_on_a_stiff_one():
    @jax.jit
    def sweeps(block):
        product = Partial(integrate, block.weights)
        return blocks.iterate(block, product, block.known, jnp.bool(True))

    solved, converged = sweeps(cubic_block(-0.03))
    assert converged
    close(solved.states[0, 0], cubic_root(-0.03), atol=1e-13)
    assert not sweeps(cubic_block(-50.0))[1]


def test_newton_solves_a_stiff_block_and_refuses_another_branch():
    @jax.jit
    def newton(block):
        return blocks.newton(block, jnp.ones((1, 1)), jnp.full((1, 1), 0.3), jnp.bool(True), 100)

    solved, status = newton(cubic_block(-50.0))
    assert status == jf.Status.SUCCESS
    close(solved.states[0, 0], cubic_root(-50.0), atol=1e-12)
    # The only real roots are negative: they lie beyond a blow-up.
    assert newton(cubic_block(50.0))[1] == jf.Status.STEP_FAILED
    # Here Newton converges at once, to values whose signs alternate where the solution grows.
    growing = dataclasses.replace(cubic_block(0.0), field=Partial(lambda t, u: 10 * u[0]))
    assert newton(growing)[1] == jf.Status.STEP_FAILED
