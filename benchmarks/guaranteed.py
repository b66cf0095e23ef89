"""Batches of 256 to a tolerance of 1e-10, with an order each, by each method.

Each measurement runs in a new process with no cache on disk. Given a commit, each method that it
has is measured there too, and the two compiled programs take turns.

    python benchmarks/guaranteed.py [1e18252]
"""

import argparse
import contextlib
import itertools
import json
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from against_commit import ROOT, checked_out, environment_for
from common import METHODS, print_machine, seconds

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
    print(json.dumps([time.perf_counter() - start, compiled.as_text().count(" fusion(")]))
    for _ in sys.stdin:  # each line asks for one more run
        print(1e3 * seconds(lambda: compiled(*batch)) / COUNT)


class Measured:
    """A process that has compiled the `job` by the package in a `folder`, and waits to run it."""

    def __init__(self, folder, job):
        command = [sys.executable, "-u", __file__, "--here", json.dumps(job)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(command, env=environment_for(folder), **pipes)
        self.first_call, self.fusions = json.loads(self.process.stdout.readline())
        self.times = []

    def run(self):
        print(file=self.process.stdin, flush=True)
        self.times.append(float(self.process.stdout.readline()))

    def figures(self):
        self.process.communicate()
        return np.array([self.first_call, np.median(self.times), self.fusions])


def compare(problem, gradient, method, folder):
    """One row. `folder` holds the other commit, or is None."""
    folders = [ROOT, folder] if folder is not None and method in RELEASED else [ROOT]
    sides = [Measured(x, [method, problem, gradient]) for x in folders]
    start = time.perf_counter()
    while len(sides[0].times) < 3 or time.perf_counter() < start + 3:
        for side in sides:
            side.run()
    own, *others = (side.figures() for side in sides)
    label = f"{problem}{', gradient' * gradient}: {method}"
    row = f"{label:<56}{own[0]:>14.1f}{own[1]:>12.3f}{own[2]:>10.0f}"
    print(row, *(f"{ratio:>8.2f}" for old in others for ratio in own / old), flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commit", nargs="?")
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
parser.add_argument("--methods", nargs="+", help="adapt is Spectral(adapt=True)")
parser.add_argument("--gradient", action="store_true", help="leave out the rows without one")
parser.add_argument("--values", action="store_true", help="leave out the rows with a gradient")
parser.add_argument("--here", help="measure one thing in this process")
options = parser.parse_args()
if options.here:
    here(*json.loads(options.here))
else:
    print_machine()
    print(f"{'':<56}first call (s)   each (ms)   fusions   all three over the commit's")
    gradients = [False] * (not options.gradient) + [True] * (not options.values)
    with checked_out(options.commit) if options.commit else contextlib.nullcontext() as folder:
        for problem, gradient in itertools.product(options.problems, gradients):
            for method in FOR_MILD if problem in MILD else FOR_LAYERS:
                if not options.methods or method in options.methods:
                    compare(problem, gradient, method, folder)
