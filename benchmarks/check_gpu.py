"""Check jaxfrac on a GPU against the CPU, time it, and print a report that you can send us.

Without a GPU it compares two CPU devices, which checks only the script.
"""

import argparse
import sys

import jax
import numpy as np
from common import POINT, bvp, print_machine, race, seconds

import jaxfrac as jf

parser = argparse.ArgumentParser(description=__doc__)
METHODS = {
    name: getattr(jf, name)()
    for name in ("BDF2", "Trapezoid", "ABM", "Collocation", "Adaptive", "Spectral")
}
# Values and gradients must agree this well, as a part of their size.
LIMITS = {"float64": 1e-7, "float32": 2e-3}
parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
parser.add_argument("--precisions", nargs="+", choices=LIMITS, default=list(LIMITS))
parser.add_argument("--batches", nargs="+", type=int, help="default: 16 to 16,384, or 256 on a CPU")
options = parser.parse_args()

jax.config.update("jax_num_cpu_devices", 2)
cpu, device = jax.devices("cpu")[0], jax.devices()[-1]
sizes = options.batches or ([16, 256] if device.platform == "cpu" else [16, 1024, 16384])
print_machine()
print(f"{device.device_kind} ({device}) against {cpu}")


def solver(method):
    def slope(point):
        rule = None if isinstance(method, jf.Spectral) else jf.Secant()
        sol = bvp(*point, method=method, tol=None, shooting=rule)
        return sol.dy0, sol.success

    return slope


def points(count, dtype):
    return (POINT + np.outer(np.linspace(0, 0.05, count), [0, 0, 0, 1, 0])).astype(dtype)


failures = 0
print("method       precision  value    gradient")
for name in options.methods:
    program = jax.jit(jax.vmap(jax.value_and_grad(solver(METHODS[name]), has_aux=True)))
    for dtype in options.precisions:
        results = [
            jax.device_get(program(jax.device_put(points(4, dtype), d))) for d in (cpu, device)
        ]
        ((value, fine), gradient), ((other_value, other_fine), other_gradient) = results
        gaps = [
            abs(a - b).max() / abs(a).max()
            for a, b in [(value, other_value), (gradient, other_gradient)]
        ]
        passed = fine.all() and other_fine.all() and np.max(gaps) <= LIMITS[dtype]
        failures += not passed
        print(
            f"{name:<13}{dtype:<11}{gaps[0]:<9.1e}{gaps[1]:<10.1e}{'ok' if passed else 'FAILED'}",
            flush=True,
        )

print("method       batch   first call (s)  each problem (us), in float64")
for name in [x for x in options.methods if x not in ("Trapezoid", "ABM")]:
    program = jax.jit(jax.vmap(solver(METHODS[name])))
    for size in sizes:
        batch = jax.device_put(points(size, "float64"), device)
        first = seconds(lambda program=program, batch=batch: program(batch))
        later = race({name: lambda program=program, batch=batch: program(batch)}, rounds=1)[name]
        print(f"{name:<13}{size:<8}{first:<16.1f}{1e6 * later / size:.1f}", flush=True)
print(f"{failures} comparisons FAILED" if failures else "All comparisons passed.")
sys.exit(bool(failures))
