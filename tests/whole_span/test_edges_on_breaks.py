import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from problems import close

from jaxfrac._panels import Points
from jaxfrac._whole_span.meshes import NO_BREAK, MovingMesh, moved_edges, with_breaks

PLAIN = np.array([0, 0.01, 0.5, 1])
CUTS = np.array([0.01, 0.2])
places = st.sampled_from([0, 1, 0.5, 0.3, 0.1 * 3, np.nan]) | st.floats(1e-9, 1 - 1e-9)


@jax.jit
def mesh_at(breaks):
    edges, numbers = with_breaks(jnp.asarray(PLAIN), breaks, CUTS, 0.5)
    return MovingMesh(edges, Points(16, gauss=False), True, numbers)


def check_edges(edges, numbers, breaks):
    edges, numbers = np.asarray(edges), np.asarray(numbers)
    assert (edges[0], edges[-1], len(edges)) == (0, 1, 4 + 4 * 3)
    assert (np.diff(edges) > 1e-14 * edges[1:]).all()
    is_break = numbers != NO_BREAK
    close(edges[is_break], breaks[numbers[is_break]])
    for inner in breaks[(breaks > 0) & (breaks < 1)]:
        assert abs(edges[is_break] - inner).min() < 1e-13


@given(st.lists(places, min_size=4, max_size=4), st.integers(0, 99))
def test_each_break_has_an_edge_and_keeps_it_when_the_mesh_moves(breaks, seed):
    breaks = np.array(breaks, float)
    mesh = mesh_at(breaks)
    check_edges(mesh.edges, mesh.break_numbers, breaks)
    errors = 10 ** np.random.default_rng(seed).uniform(-6, 12, mesh.count)
    check_edges(*jax.jit(moved_edges)(mesh, errors), breaks)


def test_cuts_crowd_toward_a_break_from_the_right():
    edges = np.asarray(mesh_at(np.array([0.7, 0.6, 0.2, 0.8])).edges)
    close(edges[(edges >= 0.6) & (edges <= 0.7)], [0.6, 0.601, 0.62, 0.7], atol=1e-15)


def test_panels_go_to_the_stretch_that_has_the_errors():
    mesh = mesh_at(np.array([0.2, 0.4, 0.6, 0.8]))
    is_rough = (mesh.edges[:-1] >= 0.4) & (mesh.edges[:-1] < 0.6)
    edges = np.asarray(moved_edges(mesh, jnp.where(is_rough, 1e28, 1)).fractions)
    assert ((edges >= 0.4) & (edges < 0.6)).sum() >= is_rough.sum() + 3


def test_the_edges_between_two_breaks_stretch_evenly():
    breaks = np.array([0.7, 0.6, 0.2, 0.8])
    shifts = np.array([0.02, -0.01, 0, 0.05])
    mesh = mesh_at(breaks)
    before, after = (np.sort(np.r_[0, x, 1]) for x in (breaks, breaks + shifts))
    close(mesh.shifted(shifts).edges, np.interp(mesh.edges, before, after), atol=1e-15)
