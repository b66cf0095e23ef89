"""Batches of 256 to a tolerance of 1e-10, with an order each, against `Adaptive` at any commit.

Each measurement runs in a new process with no cache on disk.

    python benchmarks/guaranteed.py 1e18252
"""

import argparse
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


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commit", nargs="?", default="HEAD")
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
parser.add_argument("--methods", nargs="+", help="of this checkout; adapt is Spectral(adapt=True)")
parser.add_argument("--gradient", action="store_true", help="leave out the rows without one")
parser.add_argument("--here", help="measure one thing in this process")
options = parser.parse_args()
if options.here:
    print(json.dumps(here(*json.loads(options.here))))
else:
    print_machine()
    print(f"{'':<56}first call (s)   each (ms)   fusions   both times over the first row's")
    with checked_out(options.commit) as old:
        for_all = [(old, "Adaptive"), (ROOT, "Adaptive"), (ROOT, "adapt")]
        for_layers = [*for_all, (ROOT, "Adaptive by GlobalNewton")]
        for_mild = for_all + [(ROOT, x) for x in ("Adaptive by Secant", "Spectral", "diffrax")]
        for problem in options.problems:
            for gradient in [True] if options.gradient else [False, True]:
                rows = []
                for folder, method in for_mild if problem in MILD else for_layers:
                    if folder != old and options.methods and method not in options.methods:
                        continue
                    rows.append(measure(folder, json.dumps([method, problem, gradient]), __file__))
                    label = f"{problem}{', gradient' * gradient}: {method}"
                    label += f" at {options.commit}" * (folder == old)
                    first, each, fusions = rows[-1]
                    ratios = f"{first / rows[0][0]:>10.3f}{each / rows[0][1]:>8.3f}"
                    print(
                        f"{label:<56}{first:>14.1f}{each:>12.3f}{fusions:>10}{ratios}", flush=True
                    )
