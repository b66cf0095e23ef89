"""Write the pickles that a release must keep opening.

Run it once for a release, with that release and the oldest supported jax installed:

    python tests/data/write_pickles.py tests/data/0.3.0

Every solution solves D^alpha y = 2 on a span of 1, so its values are known in closed form. A folder
holds the objects that its release could make.
"""

import operator
import pathlib
import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", jf.ConvergenceWarning)
STEPS, PANELS = jf.Trapezoid(8), jf.Collocation(2, 4, graded=1)
ADAPTIVE, ROOMY = jf.Adaptive(1e-10, max_panels=10), jf.Adaptive(1e-8, max_panels=40)
SPIKE = jf.Event(lambda t, y: y - 0.75, reset=lambda t, y: 0.0, max_events=3)
STOP = jf.Event(lambda t, y: y - 0.75)


def two(t, y):
    return 2 + 0 * y


def initial(y0, method=STEPS, **options):
    return jf.solve_ivp(two, 2, (0, 1), y0, 0, method=method, **options)


def boundary(left, method=STEPS, **options):
    return jf.solve_bvp(two, 2, (0, 1), (left, left + 1), method=method, max_shots=4, **options)


def with_unknown():
    bc = jf.Conditions(lambda y, c: (y(0) - 1, y.derivative(0), y(1) - 2))
    return jf.solve_bvp(lambda t, y, c: c, 2, (0, 1), bc, unknowns=1.0, method=PANELS, max_shots=4)


def structured(method):
    y0 = {"a": 1.0, "b": 1j}
    return jf.solve_ivp(lambda t, y: {"a": 2.0, "b": 2j}, 2, (0, 1), y0, 0, method=method)


def of_kind(kind, start=0):
    return jf.solve_ivp(two, 0.5, (start, start + 1), 0, kind=kind, method=ROOMY)


OBJECTS = {
    "initial": initial(1.0, estimate_error=True),
    "initial_panels": initial(1.0, PANELS),
    "initial_batch": jax.vmap(initial)(np.array([1, np.nan, 3])),
    "initial_failed": jf.solve_ivp(lambda t, y: y * np.nan, 2, (0, 1), 1, 0, method=STEPS),
    "boundary": boundary(1.0),
    "boundary_batch": jax.vmap(boundary)(np.array([1, np.nan, 3])),
    "boundary_failed": jf.solve_bvp(
        two, 2, (0, 1), (jf.Neumann(0), jf.Neumann(0)), method=STEPS, max_shots=4
    ),
    "terminal": jf.solve_tvp(two, 1, (0, 1), 3, method=STEPS, max_shots=4),
    "found": jf.find_solutions(
        two, 2, (0, 1), (1, 2), (-1, 2), max_solutions=2, samples=5, method=STEPS, max_shots=4
    ),
    "settings": [
        jf.BDF2(12),
        jf.Trapezoid(8),
        jf.ABM(10, 2),
        jf.Collocation(2, 4, 1, 0.25),
        jf.Secant(),
        jf.Newton(),
    ],
    "conditions": [jf.Dirichlet(1.0), jf.Neumann(2.0), jf.Robin(1.0, 2.0, 3.0)],
    "initial_adaptive": initial(1.0, ADAPTIVE),
    "boundary_adaptive": boundary(1.0, ADAPTIVE),
    "boundary_global": boundary(1.0, ADAPTIVE, shooting=jf.GlobalNewton()),
    "boundary_global_panels": boundary(1.0, PANELS, shooting=jf.GlobalNewton()),
    "adaptive_batch": jax.vmap(lambda y0: initial(y0, ADAPTIVE))(np.array([1, np.nan, 3])),
    "adaptive_failed": jf.solve_ivp(lambda t, y: y * np.nan, 2, (0, 1), 1, 0, method=ADAPTIVE),
    "unknown": with_unknown(),
    "structured": structured(STEPS),
    "structured_adaptive": structured(ADAPTIVE),
    "third_order": jf.solve_ivp(lambda t, y: 0, 3, (0, 1), 1, 0, higher=(2,), method=PANELS),
    "comparison": jf.compare_rules(
        lambda rule, left: boundary(left, shooting=rule), np.ones(1), rules=[jf.Secant()]
    ),
    "newer_settings": [
        jf.Adaptive(),
        jf.Adaptive(1e-6, 1e-9, 50, (0.25, 0.5)),
        jf.GlobalNewton(),
        jf.Conditions(operator.call),
    ],
    "boundary_spectral": boundary(1.0, jf.Spectral(1e-10)),
    "riemann_liouville": of_kind(jf.RiemannLiouville()),
    "tempered": of_kind(jf.Tempered(1.0)),
    "hadamard": of_kind(jf.Hadamard(), start=1),
    "with_respect_to": of_kind(jf.WithRespectTo(jnp.exp)),
    "variable_order": jf.solve_ivp(two, lambda t: 0.5 + 0 * t, (0, 1), 0, method=ROOMY),
    "events": jf.solve_ivp(two, 1, (0, 1), 0, event=SPIKE, method=ROOMY),
    "hilfer": of_kind(jf.Hilfer(0.25)),
    "ended_by_event": jf.solve_ivp(
        lambda t, y, past: past, 1, (0, 1), 0, delays=(1,), history=2, event=STOP, method=ROOMY
    ),
    "spectral_failed": jf.solve_ivp(
        lambda t, y: 2.0 * (t > 0.3), 1, (0, 1), 0, method=jf.Spectral(panels=2)
    ),
    "newest_settings": [
        *(jf.Spectral(1e-6, 1e-9, 8), jf.Adaptive(resolution=0.01), jf.Event(operator.sub, 1)),
        *(jf.Caputo(), jf.RiemannLiouville(), jf.Hilfer(0.25), jf.Tempered(2.0), jf.Hadamard()),
        jf.WithRespectTo(operator.pos),
    ],
    "statuses": list(jf.Status),
    "public_names": {name: getattr(jf, name) for name in jf.__all__},
}

folder = pathlib.Path(sys.argv[1])
folder.mkdir(exist_ok=True)
for name, value in OBJECTS.items():
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
