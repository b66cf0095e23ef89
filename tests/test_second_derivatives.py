import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from problems import SMALL_METHODS, close, name, paper_f

import jaxfrac as jf

pytestmark = pytest.mark.slow

# Only BDF2 gets enough steps for an FFT level: all uniform methods share that code.
METHODS = [jf.BDF2(52), jf.ABM(9), jf.Trapezoid(9), jf.Collocation(2, 4, graded=1)]


@pytest.mark.parametrize("method", METHODS, ids=name)
def test_check_grads_to_second_order(method):
    rule = jf.Newton() if isinstance(method, jf.Trapezoid) else jf.Secant()

    def outputs(p):
        alpha, t0, t1, b0, b1, c, t = p
        sol = jf.solve_bvp(
            paper_f, alpha, (t0, t1), (b0, b1), args=(c,), method=method, shooting=rule, tol=1e-14
        )
        return jnp.stack([sol(t), sol.y[3], sol.dy0])

    point = jnp.array([1.55, 0.1, 2.0, 1.0, 1.145, 1.3, 0.77])
    # Each order and mode compiles, so BDF2 alone checks all four nestings.
    modes = ["fwd", "rev"] if isinstance(method, jf.BDF2) else ["rev"]
    check_grads(jax.jit(outputs), (point,), order=2, modes=modes, eps=1e-5, atol=1e-6, rtol=1e-6)


def test_hessian_of_an_initial_value_problem():
    def end(p):
        return jf.solve_ivp(
            lambda t, y: p[0] * y**2, 1, (0, p[1]), p[2], method=SMALL_METHODS[3]
        ).y[-1]

    p = np.array([-0.5, 1.0, 0.8])
    exact = jax.hessian(lambda p: p[2] / (1 - p[0] * p[1] * p[2]))(p)
    close(jax.jit(jax.hessian(end))(p), exact, atol=1e-10)
