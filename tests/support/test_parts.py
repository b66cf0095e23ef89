"""A batch that runs in parts gives what it would as a whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jaxfrac._support import linalg
from jaxfrac._support.parts import in_parts_if, members_on_a_gpu

BYTES = 5 * 10**9


def member(x, scale):
    return in_parts_if(x > 0, lambda _, x, scale: scale * x**2, (x, scale), -jnp.ones(()), BYTES)


@pytest.mark.parametrize("platform", ["cpu", "other"])
def test_nested_batches_with_members_that_sit_out(platform, monkeypatch):
    monkeypatch.setattr(linalg, "by_platform", lambda **ways: ways[platform]())
    x, scales = np.random.default_rng(0).normal(size=(2, 11)), np.array([2.0, 3.0])
    of_members = jax.vmap(jax.vmap(member, (0, None)), (0, None))
    found = jax.jit(jax.vmap(of_members, (None, 0)))(x, scales)
    assert members_on_a_gpu(BYTES) == 3
    close(found, np.where(x > 0, scales[:, None, None] * x**2, -1), rtol=1e-15)
