"""The programs that users get. Other files skip XLA's optimisations, to save time."""

import jax
import numpy as np
import pytest
from problems import (
    PAPER_DERIVATIVES,
    PAPER_POINT,
    PAPER_SLOPE,
    PAPER_TIMES,
    PAPER_VALUES,
    close,
    name,
    paper,
)

import jaxfrac as jf

pytestmark = pytest.mark.transforms

# Each method, and its error on the paper's problem.
ERRORS = {jf.BDF2(): 2e-6, jf.Trapezoid(): 1e-6, jf.ABM(): 1e-6, jf.Collocation(): 1e-9}


@pytest.fixture(autouse=True, scope="module")
def _optimise():
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ERRORS, ids=name)
def test_the_values_and_gradient_of_a_batch_with_a_failed_member(method):
    def slope(point):
        sol = paper(*point, method=method)
        return sol.dy0, (sol(PAPER_TIMES), sol.status)

    points = np.array([PAPER_POINT, (2.5, *PAPER_POINT[1:]), PAPER_POINT])
    solve = jax.jit(jax.vmap(jax.value_and_grad(slope, has_aux=True)))
    (slopes, (values, status)), gradients = solve(points)
    assert status.tolist() == [0, jf.Status.INVALID_INPUT, 0]
    close(slopes[::2], PAPER_SLOPE, atol=ERRORS[method])
    close(values[::2], 2 * [PAPER_VALUES], atol=ERRORS[method])
    close(gradients, [PAPER_DERIVATIVES, np.zeros(5), PAPER_DERIVATIVES], atol=5 * ERRORS[method])


def test_a_plain_call():
    close(paper()(PAPER_TIMES), PAPER_VALUES, atol=2e-6)
