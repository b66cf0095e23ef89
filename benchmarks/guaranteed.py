"""Batches of 256 to a tolerance of 1e-10, with an order each, by each method.

Each measurement runs in a new process with no cache on disk. Given a commit, each method that it
has is measured there too.

    python benchmarks/guaranteed.py [1e18252]
"""

import argparse
import contextlib
import itertools
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
from against_commit import ROOT, checked_out, measure
from common import METHODS, print_machine, race

import jaxfrac as jf

COUNT, RTOL = 256, 1e-10
PROBLEMS = {
    "paper": (lambda t, y: jnp.sin(1.3 * t * y) / (t + 5) ** 0.65, 2.9),
    "quadratic": (lambda t, y: y**2 - jnp.cos(3 * t), 1.0),
    "layered": (lambda t, y: 3e3 * y, 1.0),
    "nonlinear layers": (lambda t, y: 1e3 * (y**3 + y - jnp.cos(3 * t)), 1.0),
    "one in six layered": (lambda t, y, rate: rate * y, 1.0),
}
MILD = "paper", "quadratic"
FOR_MILD = "Adaptive", "adapt", "Adaptive by Secant", "Spectral", "diffrax"
FOR_LAYERS = "Adaptive", "adapt", "Adaptive by GlobalNewton"
RELEASED = "Adaptive", "Adaptive by Secant", "Adaptive by GlobalNewton", "Spectral"  # by 1e18252


def by_jaxfrac(method, f, span, alpha, end):
    method, _, rule = method.partition(" by ")
    options = {"method": METHODS[method](RTOL), "shooting": getattr(jf, rule)() if rule else None}
    if f.__code__.co_argcount == 3:
        is_layered = jnp.round((alpha - 1.1) / 0.8 * (COUNT - 1)) % 6 == 0
        options["args"] = (jnp.where(is_layered, 3e3, 3.0),)
    sol = jf.solve_bvp(f, alpha, (0, span), (1.0, end), **options)
    return sol(span / 2), sol.success


def by_diffrax(_, f, span, alpha, end):
    """Order 2, by Tsit5 and Newton's method. `alpha` only scales f, so that the members differ."""
    import diffrax
    import optimistix

    def march(slope):
        term = diffrax.ODETerm(lambda t, y, _: (y[1], alpha / 1.5 * f(t, y[0])))
        options = {
            "stepsize_controller": diffrax.PIDController(RTOL, RTOL),
            "saveat": diffrax.SaveAt(ts=jnp.array([span / 2, span])),
            "adjoint": diffrax.ForwardMode(),
        }
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, span, None, (1.0, slope), **options
        ).ys[0]

    root = optimistix.root_find(lambda s, _: march(s)[1] - end, optimistix.Newton(RTOL, RTOL), 0.0)
    return march(root.value)[0], root.result == optimistix.RESULTS.successful


def here(method, problem, gradient):
    solve = by_diffrax if method == "diffrax" else by_jaxfrac

    def member(alpha, end):
        return solve(method, *PROBLEMS[problem], alpha, end)

    def total(alphas, ends):
        values, success = jax.vmap(member)(alphas, ends)
        return values.sum(), success

    program = jax.grad(total, (0, 1), has_aux=True) if gradient else total
    if gradient and method == "diffrax":  # its march has only forward mode here
        program = jax.vmap(jax.jacfwd(member, (0, 1), has_aux=True))
    batch = jax.device_put((np.linspace(1.1, 1.9, COUNT), np.linspace(1, 1.3, COUNT)))
    start = time.perf_counter()
    compiled = jax.jit(program).lower(*batch).compile()
    assert compiled(*batch)[1].all()
    first, each = time.perf_counter() - start, race({0: lambda: compiled(*batch)})[0] / COUNT
    return first, 1e3 * each, compiled.as_text().count(" fusion(")


def compare(problem, gradient, method, folder):
    """One row. `folder` holds the other commit, or is None."""
    job = json.dumps([method, problem, gradient])
    first, each, fusions = measure(ROOT, job, __file__)
    label = f"{problem}{', gradient' * gradient}: {method}"
    row = f"{label:<56}{first:>14.1f}{each:>12.3f}{fusions:>10}"
    if folder is not None and method in RELEASED:
        old = measure(folder, job, __file__)
        row += f"{first / old[0]:>10.2f}{each / old[1]:>8.2f}{fusions / old[2]:>8.2f}"
    print(row, flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commit", nargs="?")
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
parser.add_argument("--methods", nargs="+", help="adapt is Spectral(adapt=True)")
parser.add_argument("--gradient", action="store_true", help="leave out the rows without one")
parser.add_argument("--values", action="store_true", help="leave out the rows with a gradient")
parser.add_argument("--here", help="measure one thing in this process")
options = parser.parse_args()
if options.here:
    print(json.dumps(here(*json.loads(options.here))))
else:
    print_machine()
    print(f"{'':<56}first call (s)   each (ms)   fusions   all three over the commit's")
    gradients = [False] * (not options.gradient) + [True] * (not options.values)
    with checked_out(options.commit) if options.commit else contextlib.nullcontext() as folder:
        for problem, gradient in itertools.product(options.problems, gradients):
            for method in FOR_MILD if problem in MILD else FOR_LAYERS:
                if not options.methods or method in options.methods:
                    compare(problem, gradient, method, folder)
