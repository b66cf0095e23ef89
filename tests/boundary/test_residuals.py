"""Conditions as a root problem: the free values, the residual, and where a search starts."""

import jax
import jax.numpy as jnp
import pytest
from problems import close

import jaxfrac as jf
from jaxfrac._boundary.separated import Separated

# The line y = 3 - t meets each of these at its end of the span (0, 2).
LEFT = [jf.Dirichlet(3.0), jf.Neumann(-1.0), jf.Robin(2.0, 1.0, 5.0), jf.Robin(1.0, 1e-6, 3 - 1e-6)]
RIGHT = [jf.Dirichlet(1.0), jf.Robin(1.0, 3.0, -2.0)]


@pytest.mark.parametrize("right", RIGHT, ids=["Dirichlet", "Robin"])
@pytest.mark.parametrize("left", LEFT, ids=["Dirichlet", "Neumann", "Robin", "nearly Dirichlet"])
def test_the_start_is_the_line_that_meets_both_conditions(left, right):
    @jax.jit
    def examine(left, right):
        length = jnp.full((), 2.0)
        boundary = Separated.of(*jax.tree.map(jnp.atleast_1d, (left, right)), length)
        start = boundary.start(length)
        beside = boundary.residual(boundary.of_polynomial(start.second + 1, 0.0, length))
        return boundary.initial_values(start.second), start.slope, beside

    initial, slope, beside = examine(left, right)
    close(initial, [[3], [-1]], atol=1e-14)
    close(beside, slope, atol=1e-14)


def test_the_scale_of_a_residual_is_that_of_its_terms():
    ends = jax.tree.map(jnp.atleast_1d, (LEFT[0], RIGHT[1]))
    boundary, length = Separated.of(*ends, 2.0), jnp.full((), 2.0)
    line = boundary.of_polynomial(-jnp.ones(1), 0.0, length)
    # y counts with its size, 3. A slope counts with its own, 1, and that size over the span.
    close(boundary.residual_scale(line, jnp.full(1, 3.0), length), 3 + 3 * (1 + 3 / 2))
