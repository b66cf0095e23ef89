"""Interpolation between the points of a fixed grid."""

import jax
import numpy as np
import pytest
from problems import close

from jaxfrac._discretisation.mesh import PanelMesh, UniformMesh, is_resolved, radau_points


@pytest.mark.parametrize("mesh", [UniformMesh(20), PanelMesh((0, 0.1, 0.5, 1), 6)], ids=str)
def test_a_line_and_the_leading_power_are_interpolated_exactly(mesh):
    def y(x):
        return (1 + 2 * x + 3 * x**1.4)[:, None]

    @jax.jit
    def interpolated(places, values):
        return jax.vmap(lambda x: mesh.interpolate(x, values, 2.0, 1.4))(places)

    places = np.array([0, 1e-6, 0.013, 0.07])
    close(interpolated(places, y(np.asarray(mesh.fractions(float)))), y(places), atol=1e-13)


def test_an_oscillation_that_a_panel_cannot_follow_is_not_resolved():
    def wave(frequency):
        return np.cos(frequency * radau_points(16) + 1)[None, None]

    assert is_resolved(wave(6))
    assert not is_resolved(wave(16))
