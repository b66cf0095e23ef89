"""The search on several free values, and the derivative of its root, on maps in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import RULES, close, name

import jaxfrac as jf
from jaxfrac import _shooting


class Circle(_shooting.ShootingMap):
    """A circle about 0 of this squared radius meets the line x[1] = 2 x[0]."""

    square: jax.Array

    def residual(self, x):
        return jnp.stack([x[0] ** 2 + x[1] ** 2 - self.square, x[1] - 2 * x[0]])

    def shoot(self, x):
        status = jnp.where(jnp.isfinite(x).all(), 0, 2).astype(jnp.int32)
        return _shooting.Shot(x, self.residual(x), status, jnp.ones(2), jnp.ones(2)), None

    def jacobian(self, free, trajectory):
        return jax.jacfwd(self.residual)(free)

    def nan_trajectory(self):
        return None


@pytest.mark.parametrize("rule", RULES, ids=name)
def test_a_root_is_found_and_a_near_miss_is_none(rule):
    @jax.jit
    def search(square):
        first = jnp.array([3.0, 1])
        start = _shooting.Start(first, first, 0 * first, first, jnp.zeros(2, bool))
        tolerance = _shooting.Tolerance.automatic(np.finfo(float).eps)
        return _shooting.find_root(Circle(square), rule, start, tolerance, 200)

    found = search(5.0)
    assert found.status == jf.Status.SUCCESS
    close(found.best.free, [1, 2], atol=1e-12)
    close(found.record.guesses[1], [1.5, 3], atol=1e-14)  # Newton's step from (3, 1)
    assert search(-1e-6).status != jf.Status.SUCCESS


def test_the_root_moves_so_that_its_residual_stays_zero():
    def height(square):
        def replay(circle, x):
            return circle.residual(x), x[1]

        return _shooting.with_derivative(
            replay, Circle(square), jnp.array([1.0, 2]), jnp.array(2.0)
        )

    # It is sqrt(0.8 square).
    close(jax.jit(jax.value_and_grad(jax.grad(height)))(5.0), [0.2, -0.02], atol=1e-15)
