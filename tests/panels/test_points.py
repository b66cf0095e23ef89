"""The polynomial on one panel."""

import mpmath
import numpy as np
import pytest
from problems import close, integral_of_power

from jaxfrac._panels import Family, Points


@pytest.mark.parametrize("gauss", [False, True])
@pytest.mark.parametrize(
    ("degree", "dtype"), [(8, np.float32), (16, float), (32, float), (64, float)]
)
def test_a_panels_polynomial_is_right_to_rounding(degree, dtype, gauss):
    points, x = Points(degree, gauss), np.linspace(0, 1, 21, dtype=dtype)
    values = np.random.default_rng(degree).normal(size=degree).astype(dtype)
    with mpmath.workdps(40):
        nodes = [mpmath.mpf(node) for node in np.asarray(points.nodes(float))]

        def lagrange(x, own):
            return mpmath.fprod((x - other) / (own - other) for other in nodes if other != own)

        basis = np.array([[float(lagrange(float(t), own)) for own in nodes] for t in x])
    exact = basis @ values
    close(points.interpolate(values, x), exact, 16 * np.finfo(dtype).eps * abs(exact).max())


@pytest.mark.parametrize("gauss", [False, True])
def test_a_panels_own_weights_integrate_its_polynomials(gauss):
    family, orders = Family(16, gauss), np.array([[0.05], [0.5], [1], [1.7], [4]])
    found = family.own_weights(orders) @ family.nodes**15
    close(found, integral_of_power(family.nodes, 15, orders), atol=1e-14)
