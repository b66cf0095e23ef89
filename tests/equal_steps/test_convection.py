"""D^alpha y = -k y', y(0) = 1, y(1) = 0, whose layer once made y drift from the integral of y'."""

import functools

import jax
import numpy as np
import pytest
from problems import close, name, order, slow

import jaxfrac as jf

ALPHAS, KS = np.array([(a, k) for a in (1.8, 1.9, 1.99, 2) for k in (10.0, 60, 100)]).T


@functools.cache
def errors(method, lower_orders=(1,)):
    def error(alpha, k):
        def f(t, y, slope, *others):
            return -k * slope

        sol = jf.solve_bvp(f, alpha, (0, 1), (1, 0), lower_orders=lower_orders, method=method)
        g = sol.t * jf.mittag_leffler(-k * sol.t ** (alpha - 1), alpha - 1, 2)
        return abs(sol.y - (1 - g / g[-1])).max()

    return np.asarray(jax.jit(jax.vmap(error))(ALPHAS, KS))


@pytest.mark.slow
def test_bdf2_is_accurate():
    assert errors(jf.BDF2(1024)).max() < 4e-3


@pytest.mark.slow
def test_bdf2_is_of_second_order():
    coarse, fine = errors(jf.BDF2(1024)), errors(jf.BDF2(4096))
    # In the other layers the first steps are too long yet for that order to show.
    close(order(coarse, fine)[(KS == 10) | (ALPHAS > 1.95)], 1.92, atol=0.1)


@pytest.mark.slow
def test_other_lower_orders_change_nothing():
    assert errors(jf.BDF2(1024), (1, 0.4, 1.5, 1)).max() < 4e-3


@pytest.mark.parametrize("method", slow(jf.Trapezoid(), jf.ABM(4096), jf.Collocation()), ids=name)
def test_the_other_methods_do_not_drift(method):
    assert errors(method).max() < 4e-3
