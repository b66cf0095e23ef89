"""The global estimate and the control around it, on solutions whose error is planted."""

import jax
import jax.numpy as jnp
import pytest
from problems import close, equation_of

import jaxfrac as jf
from jaxfrac._adaptive.control import control
from jaxfrac._adaptive.solver import MeshSolution, Solver, unsolved
from jaxfrac._panels import PanelScheme, Points, Unknowns
from jaxfrac._problem import Given, Goal
from jaxfrac._whole_span import even_panels


class Planted(Solver):
    """y = 1 + t, and `error` times t. The check has the part `left` of that error.

    Unless it `persists`, the error is in units of the tolerance that the control asks for.
    """

    error: jax.Array
    left: jax.Array
    persists: jax.Array

    def solve(self, request):
        scheme, steering = request.scheme, request.steering
        even = even_panels(scheme, steering._replace(widest=0.5), jnp.zeros(0))
        mesh = jax.tree.map(lambda *x: jnp.where(request.checking, *x), steering.plan, even)
        t = jax.vmap(scheme.elapsed, (0, None))(mesh.all, scheme.points.nodes(float))
        error = self.error * jnp.where(self.persists, 1, steering.rtol)
        y = 1 + t * (1 + error * jnp.where(request.checking, self.left, 1))
        solved = Unknowns(jnp.zeros(0), y[:, None, None], jnp.ones_like(y[:, None]))
        return MeshSolution(mesh, solved, jnp.int32(0), request.previous.search)


@jax.jit
def controlled(error, left, persists):
    """The status, the estimate and the true error, at rtol = 1e-8."""
    equation = equation_of(lambda t, states: 1 + 0 * states[0], 1)
    scheme, closure = PanelScheme.of(equation, Points(4, False)), Given((jnp.ones(1), jnp.zeros(1)))
    goal = Goal(jnp.full((), 1e-8), jnp.zeros(()), jnp.zeros(0), None)
    blank, solver = unsolved(scheme, jnp.zeros(0), 8, 1), Planted(closure, error, left, persists)
    found = control(solver, scheme, goal, 2, blank, jnp.bool(True))
    return found.solution.status, found.error, found.solution.solved.states[4, 0, 0, -1] - 2


@pytest.mark.parametrize("error", [1.0, 30.0, 1e4])
@pytest.mark.parametrize("left", [0.0, 0.1, 0.66])
def test_the_estimate_bounds_the_error_if_halving_removes_a_third_of_it(error, left):
    status, estimate, true_error = controlled(error, left, False)
    assert status == jf.Status.SUCCESS
    assert true_error <= estimate <= 2e-8


def test_an_error_that_no_tightening_removes_is_no_success():
    assert controlled(0.9e-8, 0.0, True)[0] == jf.Status.SUCCESS
    status, estimate, _ = controlled(1.1e-8, 0.0, True)
    assert status == jf.Status.ERROR_GROWTH
    close(estimate, 2.2e-8, rtol=1e-6)
