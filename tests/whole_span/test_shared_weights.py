"""The meshes that a batch shares, and the fractional integrals on them."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import close, integral_of_power

from jaxfrac._whole_span.meshes.levels import embedding, levels
from jaxfrac._whole_span.meshes.shared_weights import SharedWeights

COARSE, FINE = levels(4, False, np.dtype(float))


def nodes(level):
    return level.places(level.family.nodes)


@pytest.mark.parametrize(("level", "tolerance"), [(COARSE, 1e-10), (FINE, 1e-12)])
def test_the_integrals_of_a_cubic(level, tolerance):
    t, orders = nodes(level), np.array([0.05, 0.5, 1, 1.55, 2, 3.3])
    found = SharedWeights.of(level, jnp.asarray(orders)).integrate(np.tile(t**3, (6, 1, 1)))
    close(found, integral_of_power(t, 3, orders[:, None, None]), atol=tolerance)


def test_the_fine_mesh_holds_every_function_of_the_coarse_one():
    def broken(t):
        return t**11 + np.maximum(t - 0.25, 0)

    close(
        broken(nodes(COARSE)).ravel() @ embedding(COARSE, FINE), broken(nodes(FINE)).ravel(), 1e-14
    )
