"""Integers in `args` give what Python's would, or a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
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
    "sentinel": lambda n, table: table[
        jnp.where(jnp.arange(3) == 1, 2 * n, jnp.iinfo(jnp.result_type(int)).max).min()
    ],
    "remainder": lambda n, table: n**3 % 7 + n**2 // 3,
}
# The power is made inside each of these, or passes through it.
NESTED = {
    "checkpoint": lambda n: jax.checkpoint(lambda: 1.0 * 10**-n)(),
    "out of checkpoint": lambda n: jax.checkpoint(lambda n: 10**-n)(n),
    "out of cond": lambda n: lax.cond(n > 0, lambda: 10**-n, lambda: n),
    "into cond": lambda n: lax.cond(n > 0, lambda x: 1.0 * x, lambda x: 0.0, 10**-n),
    "scan": lambda n: lax.scan(lambda x, m: (x * 10**-m, x), n, jnp.array([1, n - 1]))[0] / n,
    "out of scan": lambda n: lax.map(lambda m: 10**-m, jnp.array([n, n])).sum() / 2,
    "while": lambda n: lax.fori_loop(0, n, lambda _, x: x * 10**9, n // n) * 1e-10**n,
    "custom_jvp": lambda n: scaled(1.0, n),
}
scaled = jax.custom_jvp(lambda x, n: x * 10**-n)
scaled.defjvp(lambda x, dx: (scaled(*x), scaled(dx[0], x[1])))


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


@pytest.mark.parametrize("name", NESTED)
def test_a_power_in_a_nested_function(name):
    traced = trace(lambda n: jnp.asarray(NESTED[name](n), float), np.array(0))
    close(jax.jit(jax.vmap(traced))(np.array([2, 3])), [1e-2, 1e-3], rtol=1e-14)


def test_integer_exponents_have_a_gradient_at_zero():
    traced = trace(lambda t, tau: ((t / tau) ** (2 * jnp.arange(3))).sum(), *np.ones(2))
    slope = jax.jit(jax.vmap(jax.grad(lambda *x: traced(*x), 1), (0, None)))
    close(slope(np.array([0.0, 1]), 2.0), [0, -2 / 2**3 - 4 / 2**5], atol=1e-15)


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
