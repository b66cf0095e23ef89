"""A batch with failed members has the derivatives of the batch without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SMALL_METHODS, bratu, close, name

import jaxfrac as jf

# alpha, a lower order, the end of the span, y(0) and a coefficient
SHARED = np.array([1.6, 0.73, 1.0, 0.5, 1.0])
# What a member adds to one of these. The first is sound, and the others fail.
OFFSETS = [
    [0.1, np.nan, -1.6, 3],
    [0.1, np.nan, -0.73, 1.5],
    [0.1, np.nan, -1, np.inf],
    [0.1, np.nan, -5, np.inf],
    [0.1, np.nan, 1e300, np.inf],
]


def damped(t, y, dy, c):
    return c**2 * jnp.sqrt(y + t) - dy / 2


def initial_value(p, method):
    alpha, order, end, y0, c = p
    return jf.solve_ivp(
        damped, alpha, (0, end), y0, y0 / 2, args=(c,), method=method, lower_orders=(order,)
    )


def boundary_value(p, method):
    alpha, order, end, y0, c = p
    ends = y0, jf.Neumann(1.0)
    return jf.solve_bvp(
        damped, alpha, (0, end), ends, args=(c,), method=method, lower_orders=(order,)
    )


def masked(sol):
    return jnp.where(sol.success, sol.y[-1] + sol.dy0, 0), sol.success


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "method", "varied"),
    [
        (boundary_value, SMALL_METHODS[3], 3),
        (initial_value, SMALL_METHODS[3], 2),
        (boundary_value, SMALL_METHODS[3], 0),
        (initial_value, SMALL_METHODS[2], 1),
        (initial_value, SMALL_METHODS[0], 3),
        (initial_value, SMALL_METHODS[1], 4),
    ],
    ids=lambda value: getattr(value, "__name__", value if type(value) is int else name(value)),
)
def test_any_input_may_fail_while_the_others_are_shared(solve, method, varied):
    def loss(shared, offsets):
        def member(offset):
            return masked(
                solve([x + offset if i == varied else x for i, x in enumerate(shared)], method)
            )

        values, success = jax.vmap(member)(offsets)
        return values.sum(), success

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    offsets = np.array(OFFSETS[varied])
    (_, success), gradient = both(SHARED, offsets)
    assert success.tolist() == [True, False, False, False]
    steps, sound = 1e-5 * np.eye(5), np.full(4, offsets[0])
    differences = [both(SHARED + h, sound)[0][0] - both(SHARED - h, sound)[0][0] for h in steps]
    close(gradient, np.array(differences) / 2e-5 / 4, atol=1e-7)
    close(both(SHARED, np.full(4, np.nan))[1], 0)


@pytest.mark.slow
def test_orders_on_one_axis_and_data_on_another():
    def loss(c, orders, starts):
        def member(alpha, y0):
            method = jf.Trapezoid(6)
            return masked(jf.solve_ivp(lambda t, y: c, alpha + c, (0, 1), y0, method=method))[0]

        return jax.vmap(jax.vmap(member, (None, 0)), (0, None))(orders, starts).sum()

    # y(1) = y0 + c / Gamma(1 + alpha + c), whose slope at alpha = 0, c = 1 is Euler's constant.
    gradient = jax.jit(jax.grad(loss))(1.0, np.array([0, np.nan, -1]), np.array([1, np.nan, 2]))
    close(gradient, 2 * np.euler_gamma, rtol=1e-12)


def test_failed_members_leave_a_shared_parameter_alone():
    def loss(shared, scale, b1):
        def member(scale, b1):
            sol = jf.solve_bvp(
                bratu, 2, (0, 1), (0, b1), args=(shared[0] * scale,), method=SMALL_METHODS[0]
            )
            return jnp.where(sol.success, (sol(shared[1]) - 1) ** 2 + sol.dy0**2, 0)

        return jax.vmap(member)(scale, b1).sum()

    gradient = jax.jit(jax.grad(loss))
    shared = np.array([1.0, 0.4])
    with_failures = gradient(shared, np.array([1, 4, 2, 1.0]), np.array([0, 0, 0.1, np.nan]))
    without = gradient(shared, np.array([1, 1, 2, 2.0]), np.array([0, 0, 0.1, 0.1])) / 2
    assert np.abs(without).min() > 0.1
    close(with_failures, without, rtol=1e-13)


@pytest.mark.slow
def test_a_failed_member_has_zero_derivatives_to_second_order():
    def loss(p, y0):
        def member(y0):
            sol = jf.solve_ivp(
                lambda t, y: p[0] * jnp.log(y), 1, (0, p[1]), y0, method=jf.Trapezoid(6)
            )
            return jnp.where(sol.success, sol.y[-1], 0)

        return jax.vmap(member)(y0).sum()

    hessian = jax.jit(jax.jacrev(jax.grad(loss)))
    p = np.array([0.5, 1.0])
    close(hessian(p, np.array([2.0, -1.0])), hessian(p, np.array([2.0, 2.0])) / 2, rtol=1e-13)


@pytest.mark.slow
def test_a_span_whose_weights_overflow_leaves_a_shared_order_alone():
    def loss(alpha):
        def member(end):
            return masked(jf.solve_ivp(lambda t, y: 1, alpha, (0, end), 0, 0, method=jf.BDF2(6)))

        values, success = jax.vmap(member)(np.array([1, 1e250]))
        return values.sum(), success

    # y(1) = 1 / Gamma(1 + alpha)
    gradient, success = jax.jit(jax.grad(loss, has_aux=True))(2.0)
    assert success.tolist() == [True, False]
    close(gradient, -(1.5 - np.euler_gamma) / 2, rtol=1e-12)
