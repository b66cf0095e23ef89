import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from problems import close, name, paper_f

import jaxfrac as jf

# Only BDF2 gets enough steps for an FFT level: all uniform methods share that code.
METHODS = [jf.BDF2(52), jf.ABM(9), jf.Trapezoid(9), jf.Collocation(2, 4, graded=1)]


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("method", "atol"), [(jf.Collocation(2, 8, graded=0), 1e-10), (jf.Trapezoid(48), 1e-4)]
)
@pytest.mark.slow
def test_hessian_through_a_scan_of_initial_value_problems(method, atol):
    def end(p):
        def half(y, _):
            sol = jf.solve_ivp(lambda t, y: p[0] * y**2, 1, (0, p[1] / 2), y, method=method)
            return sol.y[-1], None

        return jax.lax.scan(half, p[2], length=2)[0]

    p = np.array([-0.5, 1.0, 0.8])
    exact = jax.jit(jax.hessian(lambda p: p[2] / (1 - p[0] * p[1] * p[2])))(p)
    close(jax.jit(jax.hessian(end))(p), exact, atol=atol)
