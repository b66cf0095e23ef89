"""Compare this checkout with any commit: first calls, batches and a repeated plain call.

Each measurement runs in a new process with no cache on disk, and the two versions take turns.

    python benchmarks/against_commit.py dbbcdc4
"""

import argparse
import collections
import contextlib
import json
import os
import pathlib
import re
import subprocess
import sys
import tempfile

import jax
import numpy as np
from common import POINT, bvp, f, print_machine, race, right_ends, seconds

import jaxfrac as jf

ROOT = pathlib.Path(__file__).parents[1]


def default(p=POINT, **options):
    return jf.solve_bvp(f, p[0], (0, p[1]), (p[2], p[3]), args=(p[4],), **options)


def first_call(name, job):
    jax.block_until_ready(jax.device_put(0))  # starts the backend
    time = seconds(job)
    programs = jax.devices()[0].client.live_executables()
    fusions = sum(len(re.findall(r" fusion\(", x.hlo_modules()[0].to_string())) for x in programs)
    return {f"{name} (s)": time, f"{name}: XLA fusions": fusions}


def plain():
    named = jf.BDF2(1024)
    first = first_call("first default call", default)
    times = race({"default": default, "named": lambda: default(method=named)})
    return first | {f"repeated call, {key} BDF2 (ms)": 1e3 * x for key, x in times.items()}


def gradient():
    program = jax.jit(jax.grad(lambda p: default(p).dy0))
    return first_call("first gradient", lambda: program(POINT))


def adaptive():
    if not hasattr(jf, "Adaptive"):
        return {}
    return first_call("first Adaptive call", lambda: default(method=jf.Adaptive(1e-10)))


def diffrax_and_optimistix():
    """The like problem of order 2, by Tsit5 and Newton's method."""
    import diffrax
    import optimistix

    def miss(slope, _):
        term = diffrax.ODETerm(lambda t, y, _: (y[1], f(t, y[0], 1.3)))
        control = diffrax.PIDController(1e-8, 1e-8)
        options = {"stepsize_controller": control, "adjoint": diffrax.ForwardMode()}
        sol = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2.9, None, (1.0, slope), **options)
        return sol.ys[0][-1] - 1.145

    def solve():
        return optimistix.root_find(miss, optimistix.Newton(1e-8, 1e-8), 0.0).value

    return first_call("first call of diffrax with optimistix", solve)


def batches():
    def job(method, count, own_orders=False):
        def slope(b1):
            alpha = 1.55 + (b1 - 1.15) if own_orders else 1.55
            return bvp(alpha, b1=b1, method=method).dy0

        return lambda: jf.sweep(slope, right_ends(count)), count

    methods = {"BDF2(2320)": jf.BDF2(2320), "Collocation()": jf.Collocation()}
    if hasattr(jf, "Adaptive"):
        methods["Adaptive(1e-10)"] = jf.Adaptive(1e-10)
    jobs = {name: job(method, 1024) for name, method in methods.items()}
    jobs |= {f"{name}, an order each": job(method, 512, True) for name, method in methods.items()}
    times = race({name: run for name, (run, _) in jobs.items()}, rounds=3)
    return {f"sweep, {name} (ms each)": 1e3 * x / jobs[name][1] for name, x in times.items()}


MEASUREMENTS = {x.__name__: x for x in (plain, gradient, adaptive, diffrax_and_optimistix, batches)}


def environment_for(folder):
    return os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}


def measure(folder, name, script=__file__):
    command = [sys.executable, script, "--here", name]
    return json.loads(subprocess.check_output(command, env=environment_for(folder)))


@contextlib.contextmanager
def checked_out(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxfrac"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        yield folder


def compare(commit, names, rounds):
    results = collections.defaultdict(lambda: ([], []))
    with checked_out(commit) as folder:
        for name in names * rounds:
            for side, source in enumerate([folder, ROOT]):
                if side or name != "diffrax_and_optimistix":
                    for label, value in measure(source, name).items():
                        results[label][side].append(value)
    print(f"{'':<52}{commit:>10}{'here':>10}{'ratio':>8}")
    for label, sides in results.items():
        old, new = (np.median(x) if x else np.nan for x in sides)
        print(f"{label:<52}{old:>10.4g}{new:>10.4g}{new / old:>8.2f}".replace("nan", "   "))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", nargs="+", choices=MEASUREMENTS, default=list(MEASUREMENTS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--here", choices=MEASUREMENTS, help="measure one thing in this process")
    options = parser.parse_args()
    if options.here:
        print(json.dumps(MEASUREMENTS[options.here]()))
    else:
        print_machine()
        compare(options.commit, options.only, options.rounds)
