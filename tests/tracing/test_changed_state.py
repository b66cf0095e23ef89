"""Whatever a function reads from outside, a change is seen, and a new number compiles nothing.

Each f is the constant k, so that y(1) = k.
"""

import functools
import gc
import sys
import types
import warnings
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import close, slow

import jaxfrac as jf
from jaxfrac._support.programs import KEPT_PROGRAMS, compiled
from jaxfrac._tracing import trace

ONE_STEP = jf.Trapezoid(1)
CALL = compiled(lambda function, *point: function(*point))
GLOBAL = 1.0
config, table, nested = types.SimpleNamespace(k=1.0), np.ones(5000), {"a": [{"k": 1}]}


class Model:
    shared = 1.0

    def __call__(self, t, y):
        return self.k

    def rate(self, t, y):
        return self.k


model = Model()


def set_everything(k):
    sys.modules[__name__].GLOBAL = config.k = model.k = Model.shared = table[-1] = float(k)
    nested["a"][0]["k"], config.array, config.text = k, jnp.asarray([float(k)]), str(k)


def helper():
    return GLOBAL


def in_custom_jvp(t, y):
    function = jax.custom_jvp(lambda t: config.k + 0 * t)
    function.defjvps(lambda dt, *_: 0 * dt)
    return function(t)


def in_callback(t, y):
    k = config.k
    return jax.pure_callback(lambda: np.float64(k), jax.ShapeDtypeStruct((), float))


def in_while(t, y):
    return lax.while_loop(lambda x: x < 0.5, lambda x: x + config.k, 0.0)


AS_DATA = {
    "attribute": lambda t, y: config.k,
    "global": lambda t, y: GLOBAL,
    "helper": lambda t, y: helper(),
    "class attribute": lambda t, y: Model.shared,
    "callable object": model,
    "bound method": model.rate,
    "partial": functools.partial(lambda c, t, y: c.k, config),
    "integer in containers": lambda t, y: 1.0 * nested["a"][0]["k"],
    "string": lambda t, y: float(config.text),
    "NumPy array in place": lambda t, y: jnp.asarray(table)[-1],
    "JAX array": lambda t, y: config.array[0],
    "cond": lambda t, y: lax.cond(t >= 0, lambda: config.k, lambda: 0.0),
    "scan": lambda t, y: lax.scan(lambda x, i: (x + i * config.k, x), 0.0, jnp.arange(2))[0],
    "while": in_while,
    "array in jit": lambda t, y: jax.jit(lambda t: (table + 0 * t)[-1])(t),
}
AS_STRUCTURE = {
    "jit": lambda t, y: jax.jit(lambda t: config.k + 0 * t)(t),
    "checkpoint": lambda t, y: jax.checkpoint(lambda t: config.k + 0 * t)(t),
    "custom_jvp": in_custom_jvp,
    "callback": in_callback,
    "branch in Python": lambda t, y: jnp.cos(0 * t) * 2 if config.k == 2 else 3.0,
}
WAYS = AS_DATA | AS_STRUCTURE
# These share one program.
PLAIN = list(AS_DATA)[:9]
OTHERS = [way for way in WAYS if way not in PLAIN]


def end(f, length=1.0, **options):
    return jf.solve_ivp(f, 1, (0, length), 0, method=ONE_STEP, **options).y[-1]


@pytest.mark.parametrize("way", [*PLAIN, "NumPy array in place", *slow("scan", "callback")])
def test_a_solve_and_its_gradient_see_the_change(way):
    for k in (2, 3):
        set_everything(k)
        close(end(WAYS[way]), k, atol=1e-14)
        close(jax.grad(functools.partial(end, WAYS[way]))(1.0), k, atol=1e-14)


@pytest.mark.parametrize("way", WAYS)
def test_only_a_new_structure_compiles(way, compilations):
    call = compiled(lambda function: function(0.5, 0.0))
    programs = []
    for k in (2, 2, 3):
        set_everything(k)
        compilations.clear()
        assert call(trace(WAYS[way], np.ones(()), np.ones(()))) == k
        programs.append(sum("jaxfrac" in name for name in compilations))
    assert programs == [1, 0, way in AS_STRUCTURE]


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_change_in_a_derivative_rule_is_seen(mode):
    if mode == "jvp":
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (identity(*x), config.k * dx[0]))
    else:
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, g: (config.k * g,))
    call = compiled(lambda function, x: function(x))

    def traced():
        return trace(identity, np.ones(()))

    for config.k in (2.0, 3.0):
        assert traced().structure == traced().structure
        assert jax.grad(functools.partial(call, traced()))(np.ones(())) == config.k


def gradient_by_program(function, *point):
    traced = trace(function, *map(np.asarray, point))
    return jax.grad(functools.partial(CALL, traced))(*map(np.asarray, point))


def test_rules_that_differ_only_in_their_tangents():
    def product(rule):
        function = jax.custom_jvp(lambda a, b: a * b)
        function.defjvp(lambda x, dx: (x[0] * x[1], rule(*x, *dx)))
        return function

    assert gradient_by_program(product(lambda a, b, da, db: da * b), 2.0, 3.0) == 3
    assert gradient_by_program(product(lambda a, b, da, db: a * db), 2.0, 3.0) == 0


class WithRule:
    """a * b, with a rule that says that its slope in a is k."""

    def __init__(self, k, kind, wrap):
        self.k, self.kind, self.wrap = k, kind, wrap

    def __call__(self, a, b):
        if self.kind == "filter_custom_jvp":
            function = eqx.filter_custom_jvp(lambda a, b: a * b)
            function.def_jvp(lambda x, dx: (x[0] * x[1], self.k * dx[0]))
        else:
            function = jax.custom_vjp(lambda a, b: a * b)
            function.defvjp(lambda a, b: (a * b, None), lambda _, g: (self.k * g, None))
        return self.wrap(function)(a, b)


@pytest.mark.parametrize("wrap", [functools.partial, jax.jit, jax.checkpoint])
@pytest.mark.parametrize("kind", ["filter_custom_jvp", "custom_vjp"])
def test_a_program_never_runs_the_rule_of_an_earlier_object(kind, wrap):
    earlier = WithRule(2.0, kind, wrap)
    assert CALL(trace(earlier, np.ones(()), np.ones(())), *np.array([2.0, 3])) == 6
    earlier.k = 50.0
    assert gradient_by_program(WithRule(2.0, kind, wrap), 2.0, 3.0) == 2


def test_a_tangent_that_is_zero_stays_out_of_a_rule():
    function = eqx.filter_custom_jvp(lambda a, b: a + jnp.sqrt(b))

    @function.def_jvp
    def _(x, dx):
        return function(*x), dx[0] + (0 if dx[1] is None else dx[1] / 2 / jnp.sqrt(x[1]))

    traced = trace(function, np.ones(()), np.ones(()))
    assert jax.jvp(lambda a: traced(a, 0.0), (2.0,), (1.0,))[1] == 1


def test_a_lambda_gets_a_global_past_the_cache_of_jax():
    """JAX keeps its trace of `helper` itself, so the manual says to wrap it."""
    for k in (2, 3):
        set_everything(k)
        close(end(lambda t, y: lax.cond(t >= 0, lambda: helper(), lambda: 0.0)), k, atol=1e-14)


def test_a_function_that_keeps_compiling_warns_and_says_why():
    def run(k):
        return CALL(trace(lambda x: jax.checkpoint(lambda x: k * x)(x), np.ones(())), np.ones(()))

    with warnings.catch_warnings(action="error"):
        assert [run(k) for k in 3 * [*np.arange(7.0)]] == 3 * [*range(7)]
    with pytest.warns(RuntimeWarning, match="compiled 8 times.*`remat2`.*as an argument"):
        run(7.0)


def test_conditions_see_the_change():
    def bc(ya, dya, yb, dyb):
        return ya - config.k, dyb - 5

    for config.k in (2.0, 3.0):
        sol = jf.solve_bvp(lambda t, y: 2, 2, (0, 1), bc, method=ONE_STEP, tol=1e-10, max_shots=8)
        close([sol.y0, sol.dy0], [config.k, 3], atol=1e-10)


def test_sweep_sees_the_change_and_compiles_once(compilations):
    for k in (2, 3, 4):
        set_everything(k)
        compilations.clear()
        ends = jf.sweep(lambda length: end(model, length) + table[-1], np.arange(1.0, 4))
        assert k == 2 or not compilations
        close(ends, k * np.arange(2, 5), rtol=1e-14)


def test_a_loop_over_lambdas_compiles_once_and_keeps_none(compilations):
    alive = weakref.WeakSet()
    for k in range(500):
        alive.add(f := lambda t, y, k=k / 7: k)
        close(jf.solve_ivp(f, 1, (0, 1), 0, method=ONE_STEP).y, [0, k / 7], atol=1e-12)
    assert len(compilations) <= 1
    gc.collect()
    assert len(alive) <= 2


def test_old_programs_are_freed():
    call, client = compiled(lambda x, n: x**n), jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    assert all(call(np.ones(()) * 2, n) == 2.0**n for n in range(KEPT_PROGRAMS + 20))
    gc.collect()
    assert len(client.live_executables()) <= before + KEPT_PROGRAMS + 2


@pytest.mark.parametrize("nested", [False, *slow(True)])
def test_no_program_keeps_the_table_of_a_jitted_f(nested):
    def gradient(table):
        f = jax.jit(lambda t, y: table[-1] + 0 * y)
        return jax.grad(functools.partial(end, jax.jit(lambda *x: f(*x)) if nested else f))(1.0)

    own = jnp.full(777, 3.0)
    close(gradient(own), 3, atol=1e-14)
    alive = weakref.ref(own)
    del own
    gc.collect()
    assert alive() is None


def test_args_may_hold_modules_strings_and_functions():
    layer = eqx.nn.Linear("scalar", "scalar", key=jax.random.key(0))

    def f(t, y, layer, name, function):
        return function(layer(jnp.zeros(()))) * {"double": 2}[name]

    close(end(f, args=(layer, "double", jnp.cos)), 2 * np.cos(layer.bias[0]), atol=1e-14)
