"""Meshes of panels: cutting, joining, finding a time, and moving with the span."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jaxfrac._adaptive.estimate import halved
from jaxfrac._march.widths import fitted
from jaxfrac._panels import Panel, Panels


def mesh_of(edges, capacity=8):
    """With its anchor at the first edge."""
    edges = np.array(edges, float)
    columns = np.full(len(edges) - 1, edges[0]), edges[:-1] - edges[0], np.diff(edges)
    padded = (jnp.pad(x, (0, capacity - len(x)), "edge") for x in columns)
    return Panels(Panel(*padded), jnp.int32(len(edges) - 1))


def edges_of(mesh):
    anchor, offset, width = (np.asarray(x)[: int(mesh.count)] for x in mesh.all)
    close((anchor + offset)[1:], (anchor + offset + width)[:-1], atol=1e-15)
    return np.append(anchor + offset, anchor[-1] + offset[-1] + width[-1])


@pytest.mark.parametrize(
    ("pieces", "grading", "expected"),
    [
        ([2, 1, 3], [1, 1, 1], [1, 1.5, 2, 3, 4, 5, 6]),
        ([3, 1, 1], [0.25, 1, 1], [1, 1.0625, 1.25, 2, 3, 6]),
        ([1, 1, 3], [1, 1, -0.5], [1, 2, 3, 4.5, 5.25, 6]),
        ([1, 0, 2], [1, 1, 1], [1, 3, 4.5, 6]),
    ],
    ids=["even", "toward the left", "toward the right", "joined"],
)
def test_cuts(pieces, grading, expected):
    pieces, grading = np.int32([*pieces, *5 * [9]]), np.r_[grading, np.ones(5)]
    close(edges_of(mesh_of([1, 2, 3, 6]).cut(pieces, grading)), expected, atol=1e-15)


def test_the_check_halves_each_panel_and_grades_a_singular_one():
    finer = jax.jit(halved)(mesh_of([0, 1, 3]))
    close(edges_of(finer), [0, 1 / 64, 1 / 8, 1, 2, 3], atol=1e-15)


@pytest.mark.parametrize("capacity", [30, 100])
def test_a_time_on_an_edge_belongs_to_the_panel_before(capacity):
    edges = np.sort(np.random.default_rng(0).uniform(0, 1, 28))
    edges[0], mesh = 0, mesh_of([0, *edges[1:]], capacity)
    times = np.r_[edges[1:], edges[:-1] + np.diff(edges) / 4]
    index, place = jax.jit(jax.vmap(lambda t: mesh.locate(t, 0.0)))(times)
    assert index.tolist() == 2 * list(range(27))
    close(place, np.repeat([1, 0.25], 27), atol=1e-12)


def test_a_kink_becomes_the_anchor_of_all_later_panels():
    mesh = jax.jit(Panels.with_kink_at)(mesh_of([1, 2, 3, 6]), 2.25)
    close(edges_of(mesh), [1, 2, 2.25, 3, 6], atol=1e-15)
    close(mesh.all.anchor[:4], [1, 1, 2.25, 2.25])
    assert mesh.all.is_at_anchor[:4].tolist() == [True, False, True, False]


def test_the_panels_stretch_with_the_span():
    def widths(t0, t1):
        return mesh_of([1, 2, 3, 6]).moving_with(t0, t1, jnp.zeros(0)).all.width[:3]

    close(jax.jit(jax.jacfwd(widths, (0, 1)))(1.0, 6.0), np.outer([-1, 1], [0.2, 0.2, 0.6]), 1e-15)


@pytest.mark.parametrize(("width", "expected"), [(0.25, 0.25), (0.99, 0.5), (3.0, 1.0)])
def test_a_panel_leaves_no_sliver_before_its_stop(width, expected):
    panel, reaches = jax.jit(fitted)(Panel(0.0, 1.0, width), 2.0, 0.0)
    assert (panel.width, reaches) == (expected, expected == 1)


@pytest.mark.parametrize("capacity", [64, 100, 1023, 1500])
def test_many_cuts(capacity):
    rng = np.random.default_rng(0)
    edges = np.sort(rng.uniform(0, 1, capacity // 3))
    pieces = rng.integers(1, 5, capacity, dtype=np.int32)
    finer = mesh_of(edges, capacity).cut(pieces, np.ones(capacity))
    inner = map(functools.partial(np.linspace, endpoint=False), edges[:-1], edges[1:], pieces)
    close(edges_of(finer), np.hstack([*inner, edges[-1]]), atol=1e-15)
