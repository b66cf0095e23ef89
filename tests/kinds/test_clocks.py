"""A change of variable: its inverse, and what it can resolve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from problems import close
from scipy.special import erfcx

import jaxfrac as jf
from jaxfrac._kinds.clocks import FunctionClock

# Each psi, its inverse, and the end of a span from 0.
CLOCKS = {
    "flattening": (lambda t: -jnp.expm1(-t), lambda x: -np.log1p(-x), 20),
    "flattening, and rounded near 0": (lambda t: 1 - jnp.exp(-t), lambda x: -np.log1p(-x), 10),
    "steepening": (jnp.expm1, np.log1p, 300),
    "a step": (lambda t: jnp.arctan(1e4 * (t - 1)) + np.arctan(1e4), None, 2),
    "a staircase": (lambda t: t + jnp.sin(t), None, 40),
    "a root": (lambda t: t**0.1, lambda x: x**10, 1),
    "flat at the start": (lambda t: t**9, lambda x: x ** (1 / 9), 1),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_the_inverse(name):
    psi, inverse, end = CLOCKS[name]
    clock = FunctionClock(*jnp.array([0.0, end, 0]), Partial(psi))
    parts = np.r_[0, np.geomspace(1e-12, 0.5, 200), 1 - np.geomspace(0.5, 1e-9, 200), 1]
    rises = parts * float(psi(end))
    times = jax.jit(jax.vmap(clock.outer))(rises)
    close(psi(times), rises, atol=3e-12, rtol=1e-12)
    if inverse is not None:
        close(times, inverse(rises), atol=1e-15, rtol=1e-7)


def test_an_integral_on_a_clock_that_flattens():
    kind = jf.WithRespectTo(lambda t: 1 - jnp.exp(-t))
    found = jf.integral(lambda t: 1 - jnp.exp(-t), 10.0, 1, kind=kind, panels=4)
    close(found, np.expm1(-10) ** 2 / 2, atol=1e-13)


def flattening(f, end, **options):
    kind = jf.WithRespectTo(lambda t: 1 - jnp.exp(-t))
    return jf.solve_ivp(f, 1, (0, end), 0.0, kind=kind, **options)


@pytest.mark.slow
def test_a_solve_on_a_clock_that_flattens():
    close(flattening(lambda t, y: t, 10)(10), 1 - 11 * np.exp(-10), atol=1e-8)


def test_hadamards_clock_on_a_span_whose_ratio_overflows():
    options = {"kind": jf.Hadamard(), "method": jf.Trapezoid(4)}
    sol = jf.solve_ivp(lambda t, y: jnp.log10(t), 1, (1e-200, 1e200), 0.0, **options)
    close(sol.t, 10.0 ** np.arange(-200, 201, 100), rtol=1e-12)
    close(sol.y, np.log(10) * (np.arange(-200, 201, 100) ** 2 - 200**2) / 2, atol=1e-8)


@pytest.mark.slow
def test_a_clock_that_cannot_tell_the_times_apart_says_so():
    with pytest.warns(jf.ConvergenceWarning, match="so flat"):
        assert not flattening(lambda t, y: t + jnp.exp(t), 22).success


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 10.0, 1e6, 1e9])
def test_an_offset_of_psi_is_harmless_or_is_named(offset):
    def solve():
        kind = jf.WithRespectTo(lambda t: offset + t)
        return jf.solve_ivp(lambda t, y: -y, 0.5, (0, 1), 1.0, kind=kind)

    if offset < 1e6:
        t = np.geomspace(1e-6, 1, 7)
        close(solve()(t), erfcx(np.sqrt(t)), atol=1e-8)
        return
    with pytest.warns(jf.ConvergenceWarning, match="offset of psi"):
        assert not solve().success
