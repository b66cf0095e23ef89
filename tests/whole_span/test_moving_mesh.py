"""The integrals on a mesh that moves, and where its edges go."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, integral_of_power

from jaxfrac._panels import Points
from jaxfrac._whole_span.meshes import MovingMesh, first_edges, moved_edges

EDGES = np.array([0, 1e-30, 1e-9, 0.01, 0.3, 0.31, 1 - 1e-7, 1])
ORDERS = np.array([0, 1e-6, 0.3, 1, 1.55, 2, 3.7])


def mesh_of(edges, gauss=True):
    return MovingMesh(jnp.asarray(edges), Points(16, None, jnp.bool(gauss)), smooth=False)


@pytest.mark.parametrize("gauss", [True, False])
def test_the_integrals_of_a_power_and_of_a_ramp(gauss):
    mesh = mesh_of(EDGES, gauss)
    t, orders = np.asarray(mesh.nodes), ORDERS[:, None, None]
    ramp = np.maximum(t - 0.3, 0)
    density = np.tile(t**6 + ramp, (len(ORDERS), 1, 1))
    exact = integral_of_power(t, 6, orders) + integral_of_power(ramp, 1, orders)
    weights = mesh.weights(jnp.asarray(ORDERS))
    close(weights.integrate(density), exact, atol=1e-14)
    close(np.einsum("s,ast->at", density[0].ravel(), weights.matrix()), exact.reshape(7, -1), 1e-12)


def test_the_finer_mesh_holds_every_function_of_the_coarse_one():
    def broken(t):
        return t**15 + np.maximum(t - 0.3, 0)

    mesh = mesh_of(EDGES)
    finer = mesh.finer()
    close(mesh.transfer(broken(mesh.nodes)[None], finer)[0], broken(finer.nodes), atol=1e-14)
    assert finer.widths[0] <= mesh.widths[0] / 64


def test_edges_move_until_the_errors_are_equal():
    def errors(edges):  # those of a function whose scale is its distance from -0.01
        return np.log((edges[1:] + 0.01) / (edges[:-1] + 0.01)) ** 14

    edges = np.linspace(0, 1, 8)
    for _ in range(12):
        edges = np.asarray(moved_edges(mesh_of(edges), jnp.asarray(errors(edges))).fractions)
    close(edges, np.geomspace(0.01, 1.01, 8) - 0.01, atol=1e-15, rtol=0.02)


def test_edges_that_chase_a_jump_never_meet():
    edges, move = np.linspace(0, 1, 25), jax.jit(moved_edges)
    for _ in range(200):
        errors = np.where((edges[:-1] <= 0.4) & (edges[1:] > 0.4), 1e20, 1)
        edges = np.asarray(move(mesh_of(edges), errors).fractions)
    assert 0 < np.diff(edges).min() < 1e-9


def test_the_first_mesh_has_panels_inside_both_layers():
    edges = np.asarray(first_edges(24, jnp.array([1e-4, 1e-5]), jnp.array(1.5), jnp.array(1e-9)))
    assert (edges[0], edges[-1], len(edges)) == (0, 1, 25)
    assert (np.diff(edges) > 0).all()
    assert edges[4] < 1e-4
    assert 1 - edges[-3] < 30 * 1e-5


@pytest.mark.parametrize("layer", [1.0, 1e-12])
@pytest.mark.parametrize(("order", "rtol"), [(0.05, 1e-14), (4.0, 0.5)])
def test_the_first_edges_increase_whatever_the_numbers(layer, order, rtol):
    edges = first_edges(24, jnp.full(2, layer), jnp.array(order), jnp.array(rtol))
    assert (np.diff(edges) > 0).all()
