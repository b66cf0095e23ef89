"""The paper's problem, pycaputo's solution of it, and timing on a noisy machine."""

import pathlib
import platform
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

STEPS, TOL = 2320, 1e-10
SLOPE = -0.149983389846776  # the exact y'(0)
POINT = np.array([1.55, 2.9, 1.0, 1.145, 1.3])  # alpha, the end of the span, both values, and c
METHODS = {
    "Adaptive": jf.Adaptive,
    "Spectral": jf.Spectral,
    "adapt": lambda rtol, **settings: jf.Spectral(rtol, adapt=True, **settings),
}
IMAGES = pathlib.Path(__file__).parents[1] / "docs" / "images"


def f(t, y, c):
    return jnp.sin(c * t * y) / (t + 5) ** 0.65


def bvp(alpha=1.55, end=2.9, b0=1.0, b1=1.145, c=1.3, method=None, tol=TOL, **options):
    method = method or jf.BDF2(STEPS)
    return jf.solve_bvp(f, alpha, (0, end), (b0, b1), args=(c,), method=method, tol=tol, **options)


def ivp(slope=SLOPE, steps=STEPS, end=2.9):
    return jf.solve_ivp(f, 1.55, (0, end), 1.0, slope, args=(1.3,), method=jf.BDF2(steps))


def right_ends(count):
    return np.linspace(1.1, 1.2, count)


def pycaputo_march(control, slope, first_step):
    """The times and values of pycaputo's PECE."""
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepRejected
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    method = PECE(
        ds=(CaputoDerivative(1.55),),
        control=control,
        source=lambda t, y: np.sin(1.3 * t * y) / (t + 5) ** 0.65,
        y0=(np.array([1.0]), np.array([slope])),
        corrector_iterations=1,
    )
    steps = [x for x in evolve(method, dtinit=first_step) if not isinstance(x, StepRejected)]
    return np.array([(step.t, step.y[0]) for step in steps]).T


def pycaputo_ivp(slope, steps):
    from pycaputo.controller import make_fixed_controller

    control = make_fixed_controller(2.9 / steps, tstart=0.0, tfinal=2.9)
    return pycaputo_march(control, slope, 2.9 / steps)[1]


def pycaputo_bvp(steps=STEPS):
    """The paper's secant loop around pycaputo's PECE. Returns y on the grid."""
    slopes, misses = [0.0, 0.145 / 2.9], []
    while True:
        y = pycaputo_ivp(slopes[len(misses)], steps)
        misses.append(y[-1] - 1.145)
        if abs(misses[-1]) <= TOL:
            return y
        if len(misses) > 1:
            secant = (misses[-1] - misses[-2]) / (slopes[-1] - slopes[-2])
            slopes.append(slopes[-1] - misses[-1] / secant)


def seconds(job):
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def race(jobs, rounds=5):
    """The median time of each job after a first, untimed call.

    The jobs take turns, so that a slow spell of the machine hits them all. Short ones repeat.
    """
    for job in jobs.values():
        seconds(job)
    times = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            samples = [seconds(job)]
            while sum(samples) < 0.1:
                samples.append(seconds(job))
            times[name].append(np.median(samples))
    return {name: float(np.median(samples)) for name, samples in times.items()}


def in_new_process(code):
    """Run `code`, which prints numbers, with nothing compiled yet. Adds the peak memory in GB."""
    script = f"from common import *\n{code}\nprint(peak_gigabytes())"
    folder = pathlib.Path(__file__).parent
    output = subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True)
    return [float(number) for number in output.split()]


def peak_gigabytes():
    status = pathlib.Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's memory at the fork
        line = next(line for line in status.read_text().splitlines() if line.startswith("VmHWM"))
        return int(line.split()[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def print_machine():
    print(f"jax {jax.__version__}, Python {platform.python_version()}, {jax.devices()}")


def report(label, value, target=""):
    print(f"{label:<66}{value:>10.4g}  {target}", flush=True)
