"""The user's own sharding. test_sharding.py runs this file in a process with two CPU devices.

The equation is y'' = k y with y(0) = 0, whose solution is a multiple of sinh(sqrt(k) t).
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from problems import close, name

import jaxfrac as jf

MESH = jax.make_mesh((2,), ("members",))
DATA = np.arange(1.0, 5)
SMALL = jf.Trapezoid(40)


def initial(dy0, k, method=SMALL):
    """The slope, times sinh(sqrt(k)) / sqrt(k)."""
    return jf.solve_ivp(lambda t, y: k * y, 2, (0, 1), 0, dy0, method=method).y[-1]


def boundary(end, k, method=SMALL, **options):
    """The end value, times sqrt(k) / sinh(sqrt(k))."""

    def f(t, y, scale):
        return jax.nn.relu(k) * jnp.where(scale > 0, y, 0) * jnp.logaddexp(scale, -np.inf)

    return jf.solve_bvp(f, 2, (0, 1), (0, end), args=(1.0,), method=method, **options).dy0


def split(x, mesh=MESH):
    return jax.device_put(x, jax.NamedSharding(mesh, P("members")))


def in_shard_map(solve, mesh=MESH, **options):
    specs = {"in_specs": (P("members"), P()), "out_specs": P("members")}
    return jax.shard_map(jax.vmap(solve, (0, None)), mesh=mesh, **specs, **options)


def on_explicit_axes(solve):
    return jax.vmap(solve, (0, None))


WAYS = [in_shard_map, on_explicit_axes]


@pytest.mark.parametrize("mapped", WAYS)
def test_an_initial_value_problem(mapped):
    close(jax.jit(mapped(initial))(split(DATA), 1.0), DATA * np.sinh(1), rtol=1e-3)


@pytest.mark.parametrize("mapped", WAYS)
@pytest.mark.parametrize("method", [jf.BDF2(100), jf.Collocation(1, 6, 0), jf.Spectral()], ids=name)
def test_the_gradient_of_a_boundary_value_problem_with_a_failed_member(mapped, method):
    def total(ends, k):
        return jnp.nansum(mapped(lambda *given: boundary(*given, method))(ends, k))

    with jax.set_mesh(MESH):
        ends = split(np.array([1, np.nan, 3, 4]))
        value, (in_ends, in_k) = jax.jit(jax.value_and_grad(total, (0, 1)))(ends, 1.0)
    close(value, 8 / np.sinh(1), rtol=1e-3)
    close(in_ends, np.array([1, 0, 1, 1]) / np.sinh(1), rtol=1e-3)
    close(in_k, 4 * (1 - 1 / np.tanh(1)) / np.sinh(1), rtol=1e-3)


def test_hard_members_run_in_parts_on_each_device():
    def total(ends, k):
        method = jf.Spectral(adapt=True, max_panels=12)
        return jnp.nansum(on_explicit_axes(lambda *given: layered(*given, method))(ends, k))

    def layered(end, k, method):
        return jf.solve_bvp(lambda t, y: k * y, 2, (0, 1), (0, end), method=method)(0.99)

    with jax.set_mesh(MESH):
        ends = split(np.array([1, np.nan, 3, 4]))
        in_ends, in_k = jax.jit(jax.grad(total, (0, 1)))(ends, 1e4)
    close(in_ends, np.array([1, 0, 1, 1]) / np.e, rtol=1e-7)
    close(in_k, -8 / np.e / 2e4, rtol=1e-7)


@pytest.mark.parametrize("mapped", WAYS)
def test_a_system_and_the_closed_forms(mapped):
    def solve(end, k):
        def f(t, y):
            return jnp.linalg.solve(jnp.eye(2) / k, y)

        sol = jf.solve_bvp(f, 2, (0, 1), (np.zeros(2), end), method=jf.ABM(40))
        return sol(0.5)[0] / jf.mittag_leffler(k / 4, 2, 2)

    close(jax.jit(mapped(solve))(split(DATA), 1.0), DATA / 2 / np.sinh(1), rtol=1e-3)


def test_a_result_that_all_devices_share():
    shared = jax.shard_map(lambda k: initial(1.0, k), mesh=MESH, in_specs=P(), out_specs=P())
    with jax.set_mesh(MESH):
        close(jax.jit(jax.value_and_grad(shared))(1.0), [np.sinh(1), np.exp(-1) / 2], rtol=1e-3)


@pytest.mark.parametrize("staged", [False, True])
def test_sweep_under_a_mesh(staged):
    def run(data):
        return jf.sweep(lambda dy0: initial(dy0, 1.0), data)

    with jax.set_mesh(MESH):
        ends = (jax.jit(run) if staged else run)(split(DATA))
        close(ends + split(DATA), DATA * (np.sinh(1) + 1), rtol=1e-3)


@pytest.mark.parametrize("context", [contextlib.nullcontext, lambda: jax.set_mesh(MESH)])
@pytest.mark.parametrize("keys", [False, True])
def test_sweep_leaves_its_result_on_the_device(context, keys):
    device = jax.devices()[1]
    fn, data = (jax.random.normal, jax.random.split(jax.random.key(0), 4)) if keys else (abs, DATA)
    expected = np.asarray(jax.vmap(fn)(data))
    with context():
        result = jf.sweep(fn, data, devices=[device])
    assert result.devices() == {device}
    close(result, expected)


def test_sample_times_that_are_split_on_an_explicit_axis():
    t = np.linspace(0, 1, 8) ** 2
    with jax.set_mesh(MESH):
        close(jax.jit(lambda t: jf.integral(t, t, 1))(split(t)), t**2 / 2, atol=1e-13)


def test_a_reshard_in_f_has_no_effect():
    def f(t, y):
        return jax.reshard(-y, P())

    with jax.set_mesh(MESH):
        close(jf.solve_ivp(f, 1, (0, 1), DATA, method=SMALL).y[-1], DATA / np.e, rtol=1e-3)


def test_a_collective_in_f_is_refused():
    def end(y0, k):
        def f(t, y):
            return k * jax.lax.pmean(y, "members")

        return jf.solve_ivp(f, 1, (0, 1), y0, method=SMALL).y[-1]

    with pytest.raises(ValueError, match=r"f holds the collective psum.*pmean.*outside f"):
        jax.jit(in_shard_map(end)).trace(split(DATA), 1.0)
