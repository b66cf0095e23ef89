"""Integers in `args` give what Python's would, or a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

import jaxfrac as jf
from jaxfrac._tracing import trace

TABLE = np.arange(100.0, 130)
FORMULAS = {
    "negative power": lambda n, table: 10**-n,
    "large power": lambda n, table: n**20,
    "large exponent": lambda n, table: 2 ** (7 * n),
    "alternating sign": lambda n, table: (-1) ** -n * n,
    "product": lambda n, table: (1000 * n) ** 3 * (1000 * n) ** 3 / 7 - n,
    "shift": lambda n, table: 1 << (7 * n),
    "comparison": lambda n, table: 1.5 * (n**19 > 0),
    "index and power": lambda n, table: table[2 * n + 1] * 10**-n,
    "remainder": lambda n, table: n**3 % 7 + n**2 // 3,
}


def end(f, n):
    return jf.solve_ivp(f, 1, (0, 1), 0, args=(n,), method=jf.Trapezoid(1)).y[-1]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", FORMULAS)
def test_formulas(name, x64):
    def formula(n):
        return jnp.asarray(FORMULAS[name](n, jnp.asarray(TABLE)), float)

    with jax.enable_x64(x64):
        values = jax.jit(jax.vmap(trace(formula, np.array(0))))(np.array([3, 10]))
    close(values, [float(FORMULAS[name](n, TABLE)) for n in (3, 10)], rtol=1e-14 if x64 else 1e-5)


def test_the_solvers_get_pythons_result_and_compile_once(compilations):
    f = jax.jit(lambda t, y, n: jnp.where(n < 5, 10**-n, n**20) * jnp.asarray(TABLE)[n])
    close(end(f, 3), 103e-3, rtol=1e-14)
    compilations.clear()
    close(end(f, np.int64(10)), 110e20, rtol=1e-14)
    assert not compilations


def test_lost_digits_are_a_failure():
    with pytest.warns(jf.ConvergenceWarning, match="NaN"):
        assert np.isnan(end(lambda t, y, n: n**20 % 7, 10))


def test_an_integer_that_no_array_holds():
    close(end(lambda t, y, n: n / 4, 10**30), 2.5e29, rtol=1e-14)
    with pytest.raises(OverflowError, match=r"in args.*write it as a float"):
        end(lambda t, y, n: n * y, 10**30)
