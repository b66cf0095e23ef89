"""Any f that JAX takes gives what it gives in plain JAX, under each transform.

Each kind is a function g(y, k), and the equation is y' = -g(y, k). The truth is the same two steps
of the trapezoidal rule, written out here. Kinds that the solvers treat alike are averaged into one
g, which saves compiling.
"""

import contextlib
import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from problems import close

import jaxfrac as jf
from jaxfrac._tracing import trace

pytestmark = pytest.mark.transforms

SPAN, STEPS = 0.2, 2
GRID = np.linspace(0, 4, 1000)
FLAGS = [x for x in ("jax_custom_jvp3", "jax_scan3", "jax_remat3") if x in jax.config.values]


def square_root(x):
    """It never ends for NaN."""
    return lax.while_loop(lambda r: ~(abs(r * r - x) < 1e-14 * x), lambda r: (r + x / r) / 2, x)


def in_custom_root(y, k):
    def solve(_, guess):
        return square_root(k + y * y)

    return lax.custom_root(lambda r: r * r - k - y * y, y, solve, lambda g, b: b / g(1.0))


def in_custom_jvp(y, k):
    product = jax.custom_jvp(lambda a, b: a * jnp.sin(b))
    product.defjvps(lambda da, _, a, b: da * jnp.sin(b), lambda db, _, a, b: a * jnp.cos(b) * db)
    return product(k, y)


def in_custom_vjp(y, k):
    sine = jax.custom_vjp(jnp.sin)
    sine.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda cosine, g: (cosine * g,))
    return sine(k * y)


def on_host(x):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.sin, shape, x, vmap_method="expand_dims")


def in_callback(y, k):
    sine = jax.custom_jvp(on_host)
    sine.defjvps(lambda dx, _, x: jnp.cos(x) * dx)
    return sine(k * y)


KINDS = {
    "relu": lambda y, k: jax.nn.relu(k * y) + jax.nn.softplus(y),
    "custom_jvp": in_custom_jvp,
    "custom_vjp": in_custom_vjp,
    "custom_root": in_custom_root,
    "callback": in_callback,
    "checkpoint": lambda y, k: jax.checkpoint(lambda x: jax.nn.relu(k * x) * x)(y),
    "cond": lambda y, k: lax.cond(y > 1, lambda: k * y, lambda: k * y * y),
    "scan": lambda y, k: lax.scan(lambda x, c: (x * y + c * k, x), y, jnp.arange(2.0))[0],
    "map": lambda y, k: lax.map(lambda c: jnp.sin(c * y), k * jnp.arange(3.0)).sum(),
    "while": lambda y, k: k * square_root(1 + y * y),
    "mapped while": lambda y, k: k * jax.vmap(square_root)(jnp.array([1, 90]) + y * y).mean(),
    "table in jit": lambda y, k: jax.jit(lambda x: jnp.interp(x, GRID, np.sin(GRID)))(k * y),
    "linear solve": lambda y, k: jnp.linalg.solve(jnp.eye(2) * k + y, jnp.ones(2)).sum(),
    "error_if": lambda y, k: k * eqx.error_if(y, ~(y > 0), "y must be positive"),
    "powers": lambda y, k: ((y / k) ** (2 * jnp.arange(3))).sum() / 9,
}
GROUPS = {
    "rules": ["relu", "custom_jvp", "custom_vjp", "checkpoint"],
    "control flow": ["cond", "scan", "map", "table in jit", "powers"],
    "callbacks and solves": ["custom_root", "callback", "error_if", "linear solve"],
    "loops": ["while", "mapped while"],
}


def mean_of(group, y, k):
    return sum(KINDS[kind](y, k) for kind in GROUPS[group]) / len(GROUPS[group])


@contextlib.contextmanager
def flags_set(on=()):
    before = {flag: jax.config.values[flag] for flag in FLAGS}
    try:
        for flag in FLAGS:
            jax.config.update(flag, flag in on)
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


def flags_that_batch():
    """Under `jax_scan3`, jax 0.12 cannot `vmap` any scan, and the solvers need that."""
    try:
        with flags_set(FLAGS):
            jax.make_jaxpr(jax.vmap(KINDS["scan"]))(GRID, GRID)
    except NotImplementedError:
        return [flag for flag in FLAGS if flag != "jax_scan3"]
    return FLAGS


def by_hand(g, y, k):
    def step(y, _):
        known = y - SPAN / STEPS / 2 * g(y, k)
        return lax.fori_loop(0, 25, lambda _, x: known - SPAN / STEPS / 2 * g(x, k), y), None

    return lax.scan(step, y, length=STEPS)[0]


def solved(g, y, k):
    method = jf.Trapezoid(STEPS)
    return jf.solve_ivp(lambda t, y, k: -g(y, k), 1, (0, SPAN), y, args=(k,), method=method).y[-1]


def compare(g, compilations):
    end, starts, k = functools.partial(solved, g), np.array([0.7, 1.6]), 1.3
    with flags_set():
        truth = jax.jit(functools.partial(by_hand, g)).lower(k, k).compile()
    y, h = 0.7, 1e-6
    in_y = (truth(y + h, k) - truth(y - h, k)) / (2 * h)
    in_k = (truth(y, k + h) - truth(y, k - h)) / (2 * h)

    close(end(y, k), truth(y, k), atol=1e-13)
    compilations.clear()
    value = end(1.6, 1.1)
    assert not [name for name in compilations if "jaxfrac" in name]
    close(value, truth(1.6, 1.1), atol=1e-13)
    batch = jax.jit(jax.vmap(end, (0, None)))(np.array([*starts, np.nan]), k)
    close(batch[:2], [truth(start, k) for start in starts.tolist()], atol=1e-13)
    value, slope = jax.jit(lambda *x: jax.jvp(end, x, (1.0, 2.0)))(y, k)
    close(value, truth(y, k), atol=1e-13)
    close(slope, in_y + 2 * in_k, atol=1e-8)
    close(jax.jit(jax.grad(end, (0, 1)))(y, k), [in_y, in_k], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("future", [False, True], ids=["today", "coming defaults"])
@pytest.mark.parametrize("group", GROUPS)
def test_each_transform_agrees_with_plain_jax(group, future, compilations):
    with flags_set(flags_that_batch() if future else ()):
        compare(functools.partial(mean_of, group), compilations)


@pytest.mark.parametrize("flags", [(), FLAGS], ids=["today", "coming defaults"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_function_has_the_same_structure(kind, flags):
    with flags_set(flags):
        first, second = (trace(KINDS[kind], GRID[1], GRID[1]) for _ in range(2))
    assert first.structure == second.structure


@pytest.mark.slow
def test_a_batch_never_calls_f_for_a_member_that_is_done():
    """y'' = c y, where one member finishes early, one is invalid, and each has its own c."""
    seen = []

    def f(t, y, c):
        jax.debug.callback(lambda *given: seen.append(given), y, c)
        return square_root(c * c + 0 * y) * eqx.error_if(y, ~jnp.isfinite(y), "y is not finite")

    def slope(end, c):
        return jf.solve_bvp(f, 2, (0, 1), (0, end), args=(c,), method=jf.Trapezoid(8)).dy0

    slopes = jax.jit(jax.vmap(slope))(np.array([0, 1, np.nan]), np.array([2.0, 1, 3]))
    close(slopes[:2], [0, 1 / np.sinh(1)], atol=2e-3)
    jax.effects_barrier()
    assert seen
    assert np.isfinite(seen).all()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["Newton", "function bc"])
def test_a_while_loop_where_shooting_needs_derivatives(way):
    def f(t, y):
        return square_root((2 + y) ** 2)

    def bc(ya, dya, yb, dyb):
        return ya + 1, square_root((yb + 2) ** 2) - np.e

    ends, rule = ((-1, np.e - 2), jf.Newton()) if way == "Newton" else (bc, None)
    sol = jf.solve_bvp(f, 2, (0, 1), ends, method=jf.Trapezoid(8), shooting=rule)
    close([sol.y0, sol.dy0], [-1, 1], atol=5e-3)  # y = exp(t) - 2


def test_sweep_of_a_mapped_while_loop():
    roots = jf.sweep(jax.vmap(square_root), np.array([[1.0, 1e6], [4, 9]]))
    close(roots, [[1, 1e3], [2, 3]], rtol=1e-14)


def clipped(x):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -9, 9),))
    return identity(x)


@pytest.mark.parametrize(("g", "name"), [(on_host, "pure_callback"), (clipped, "custom_vjp")])
def test_what_has_no_derivative_in_y_is_refused_by_name(g, name):
    with pytest.raises(TypeError, match=f"derivative of f.*{name}.*custom_jvp"):
        jax.jit(functools.partial(solved, lambda y, k: g(y))).trace(1.0, 1.0)


@pytest.mark.slow
def test_what_has_no_derivative_may_take_the_time_and_the_parameters():
    def end(k):
        def f(t, y):
            return on_host(t) * clipped(k)

        return jf.solve_ivp(f, 1, (0, 1), 0, method=jf.Trapezoid(1)).y[-1]

    close(jax.jit(jax.value_and_grad(end))(3.0), np.sin(1) / 2 * np.array([3, 1]), atol=1e-14)


@pytest.mark.slow
def test_an_io_callback_of_the_time():
    def f(t, y):
        return io_callback(np.sin, jax.ShapeDtypeStruct((), t.dtype), t)

    close(jf.solve_ivp(f, 1, (0, 1), 0, method=jf.Trapezoid(1)).y[-1], np.sin(1) / 2, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["lineax", "print"])
def test_a_member_that_is_done_passes_no_nan_to_lineax_or_to_a_print(way, capsys):
    def f(t, y):
        if way == "print":
            jax.debug.print("y = {}", y)
            return y
        return lineax.linear_solve(lineax.MatrixLinearOperator(jnp.eye(1)), y[None]).value[0]

    def slope(end):
        return jf.solve_bvp(f, 2, (0, 1), (0, end), method=jf.Trapezoid(8)).dy0

    close(jax.jit(jax.vmap(slope))(np.array([0.0, 1])), [0, 1 / np.sinh(1)], atol=2e-3)
    jax.effects_barrier()
    printed = capsys.readouterr().out
    assert "nan" not in printed
    assert bool(printed) == (way == "print")


@pytest.mark.slow
def test_diffrax_needs_its_forward_mode():
    def solve(adjoint):
        def f(t, y):
            """Two steps of Euler's method leave a quarter of y."""
            decay = diffrax.ODETerm(lambda t, u, args: -u)
            return diffrax.diffeqsolve(decay, diffrax.Euler(), 0, 1, 0.5, y, adjoint=adjoint).ys[0]

        return jf.solve_ivp(f, 1, (0, 1), 1.0, method=jf.Trapezoid(32))

    close(solve(diffrax.ForwardMode()).y[-1], np.exp(0.25), atol=1e-5)
    with pytest.raises(TypeError, match="ForwardMode"):
        solve(diffrax.RecursiveCheckpointAdjoint())


@pytest.mark.slow
@pytest.mark.transforms
def test_a_ref_that_f_reads_under_vmap_and_grad():
    rate = jax.new_ref(jnp.array(-1.0))

    def slope(end):
        method = jf.Collocation(2, 10, graded=0)
        return jf.solve_bvp(lambda t, y: rate[...] * y, 2, (0, 1), (0, end), method=method).dy0

    close(jax.vmap(jax.grad(slope))(np.ones(2)), 1 / np.sin(1), atol=1e-10)
    rate[...] = 1.0
    close(jax.vmap(jax.grad(slope))(np.ones(2)), 1 / np.sinh(1), atol=1e-10)


@pytest.mark.transforms
@pytest.mark.parametrize("transform", [jax.vmap, lambda f: jax.vmap(jax.grad(f))])
def test_a_ref_that_cannot_be_carried_is_refused_with_the_remedy(transform):
    rates = jax.new_ref(-jnp.ones(2))

    def slope(end):
        def f(t, y):
            return rates[(t > 0.5).astype(int)] * y

        return jf.solve_bvp(f, 2, (0, 1), (0, end), method=jf.Collocation(2, 4, graded=0)).dy0

    with pytest.raises(TypeError, match=r"Read it whole, as value = ref\[\.\.\.\]"):
        transform(slope)(np.ones(2))
