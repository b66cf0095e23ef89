"""Each linear solver, against NumPy's solve with the Jacobian that JAX finds of the residual."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from problems import close, equation_of, slow

import jaxfrac as jf
from jaxfrac._boundary import Separated
from jaxfrac._panels import Points
from jaxfrac._terms import span_problem
from jaxfrac._whole_span import Dense, Krylov, MeshEquations, Term
from jaxfrac._whole_span.linear import Accuracy, Linearisation
from jaxfrac._whole_span.meshes import MovingMesh

MESH = MovingMesh(jnp.array([0, 0.1, 0.6, 1]), Points(4, gauss=True), smooth=False)


class MeanSquare(Term):
    """A term that offers only its value."""

    def value(self, equations, x, tables):
        mean = (equations.mesh.quadrature_weights * x.y**2).sum(axis=(1, 2), keepdims=True)
        return jnp.broadcast_to(mean, x.y.shape)


def f(t, arguments):
    y, other = arguments
    return jnp.sin(t + y[::-1]) + y * other / 2


@functools.cache
def linearised(has_own_term):
    """Two components, a second argument of f, and a condition on the slope."""
    ones = jnp.ones(2)
    boundary = Separated.of(jf.Robin(ones, -ones, ones), jf.Robin(ones, ones / 2, ones), 1.5)
    equation = equation_of(f, 0, 1.5, lower_orders=(0.5,), components=2)
    equation = dataclasses.replace(equation, alpha=jnp.array([1.4, 1.8]))
    problem = span_problem(equation, boundary)
    if has_own_term:
        problem = problem._replace(terms=(problem.terms[0], MeanSquare(), problem.terms[2]))
    equations = jax.jit(MeshEquations.of)(problem, MESH)
    flat, unravel = ravel_pytree(jax.jit(lambda: equations.consistent(ones, None))())
    point, right = np.random.default_rng(0).uniform(-1, 1, (2, len(flat)))
    jacobian = jax.jit(jax.jacfwd(lambda x: ravel_pytree(equations.residual(unravel(x)))[0]))(point)
    return equations, unravel(point), unravel(right), np.asarray(jacobian)


@pytest.mark.parametrize(
    ("name", "has_own_term"), [("dense", False), *slow(("dense", True), ("Krylov", True))]
)
def test_a_solve_and_its_transpose(name, has_own_term):
    equations, x, right, jacobian = linearised(has_own_term)

    @jax.jit
    def both(x, right):
        solver = Dense() if name == "dense" else Krylov.of(equations.problem, x.free)
        at = Linearisation(equations, x, solver.factorise(equations, x))
        accuracy = Accuracy(jnp.array(1e-11), jnp.ones(2), jnp.bool(True))
        return solver.solve(at, right, accuracy), solver.solve_transposed(at, right, accuracy)

    for found, matrix in zip(both(x, right), [jacobian, jacobian.T], strict=True):
        close(ravel_pytree(found)[0], np.linalg.solve(matrix, ravel_pytree(right)[0]), atol=1e-9)
