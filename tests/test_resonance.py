"""Next to a resonance, the conditions hardly fix the slope. A success must still be accurate."""

import pytest
import resonant_family

import jaxfrac as jf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shooting", "dtype", "end", "count"),
    [
        ("Spectral", None, "float32", "Neumann", 1024),
        ("Spectral", None, "float64", "Robin", 1024),
        ("Adaptive", jf.Secant(), "float64", "Dirichlet", 128),
        ("Adaptive", jf.GlobalNewton(), "float64", "Dirichlet", 128),
    ],
)
def test_successes_are_within_their_tolerance(method, shooting, dtype, end, count):
    found = resonant_family.run(dtype, end, count, 0, method, shooting)
    errors = found["error"][found["status"] == jf.Status.SUCCESS]
    assert len(errors) > count / 8  # most of these tolerances are out of reach
    assert errors.max() <= 1
