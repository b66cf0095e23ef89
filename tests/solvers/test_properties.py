import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis.strategies import floats, sampled_from
from problems import SMALL_METHODS, close, name, slow

import jaxfrac as jf

pytestmark = pytest.mark.parametrize(
    "method", [SMALL_METHODS[0], *slow(*SMALL_METHODS[1:])], ids=name
)

orders, high_orders = floats(0.3, 2), floats(1.1, 2)
data = floats(-2, 2).map(lambda x: round(x, 3))


def f(t, y, origin, scale, bend):
    u = y / scale
    return scale * (-0.5 * jnp.cos(t - origin) * u + bend * (jnp.sin(u) + 0.5))


def ivp(method, alpha, y0, dy0, origin=0.0, scale=1.0, bend=1.0):
    span, args = (origin, origin + 1), (origin, scale, bend)
    return jf.solve_ivp(f, alpha, span, y0, dy0 if alpha > 1 else 0, args=args, method=method)


def bvp(method, alpha, b0, b1, origin=0.0, scale=1.0):
    span, args = (origin, origin + 1), (origin, scale, 1.0)
    return jf.solve_bvp(f, alpha, span, (b0, b1), args=args, method=method)


@pytest.mark.slow
@given(orders, data, data, data)
def test_a_linear_f_gives_a_linear_solver(method, alpha, y0, dy0, factor):
    first, second = ivp(method, alpha, y0, 1, bend=0.0), ivp(method, alpha, 1, dy0, bend=0.0)
    combined = ivp(method, alpha, y0 + factor, 1 + factor * dy0, bend=0.0)
    close(combined.y, first.y + factor * second.y, atol=1e-12)


@given(high_orders, data, data, floats(-50, 50))
def test_the_time_origin_does_not_matter(method, alpha, b0, b1, origin):
    shifted, plain = bvp(method, alpha, b0, b1, origin), bvp(method, alpha, b0, b1)
    close(shifted.y, plain.y, atol=1e-11)
    close(shifted(origin + 0.3), plain(0.3), atol=1e-11)


@given(high_orders, data, data, sampled_from([1e9, 1e-9]))
def test_rescaling_y_rescales_the_answer(method, alpha, b0, b1, scale):
    for end in (b1, b0):
        scaled = bvp(method, alpha, scale * b0, scale * end, scale=scale)
        close(scaled.y / scale, bvp(method, alpha, b0, end).y, atol=2e-11)


@given(high_orders, data, data)
def test_shooting_recovers_the_slope_that_made_the_data(method, alpha, y0, dy0):
    close(bvp(method, alpha, y0, ivp(method, alpha, y0, dy0).y[-1]).dy0, dy0, atol=3e-11)


@given(high_orders, data, data)
def test_float32_agrees_with_float64(method, alpha, b0, b1):
    single = bvp(method, np.float32(alpha), b0, b1)
    assert {x.dtype.name for x in jax.tree.leaves(single)} == {"float32", "int32", "bool"}
    close(single.y, bvp(method, alpha, b0, b1).y, atol=3e-5)
