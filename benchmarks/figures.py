"""Draw the performance page's plots into docs/images."""

import operator
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import (
    IMAGES,
    SLOPE,
    bvp,
    f,
    ivp,
    print_machine,
    pycaputo_ivp,
    pycaputo_march,
    race,
    right_ends,
)
from scipy.special import gamma

import jaxfrac as jf


def direct_sum(steps):
    """The explicit product rectangle rule: the cheapest method that sums its history directly."""
    h = 2.9 / steps
    weights = np.diff(np.arange(steps + 1) ** 1.55)[::-1] * h**1.55 / gamma(2.55)
    weights = jnp.pad(weights, (0, steps))

    def step(rates, n):
        history = jax.lax.dynamic_slice(weights, (steps - n,), (steps,)) @ rates
        y = 1 + slope * n * h + history
        return rates.at[n].set(f(n * h, y, 1.3)), y

    slope = SLOPE
    run = jax.jit(lambda rates: jax.lax.scan(step, rates, jnp.arange(steps))[1])
    assert abs(run(jnp.zeros(steps))[-1] - 1.145) < 3 / steps
    return lambda: run(jnp.zeros(steps))


def timed(job):
    return race({"job": job}, rounds=1)["job"]


def save(name, curves, xlabel, ylabel):
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for label, points in curves.items():
        ax.loglog(*zip(*points, strict=True), "o-", label=label, markersize=4)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(IMAGES / name)


def against_steps():
    curves = {
        "jaxfrac, BDF2": [(4**k, timed(lambda k=k: ivp(steps=4**k))) for k in (4, 6, 8, 10)],
        "direct sum in JAX": [(4**k, timed(direct_sum(4**k))) for k in (4, 6, 8)],
        "pycaputo, PECE": [(4**k, timed(lambda k=k: pycaputo_ivp(SLOPE, 4**k))) for k in (4, 5, 6)],
    }
    save("steps.png", curves, "steps", "seconds for one initial value solve")


def against_batch_size():
    def slope(b1):
        return bvp(b1=b1).dy0

    runners = {"jax.vmap": jax.jit(jax.vmap(slope)), "sweep": lambda b1: jf.sweep(slope, b1)}
    curves = {
        name: [(n, timed(lambda n=n, run=run: run(right_ends(n))) / n) for n in (1, 16, 256, 2048)]
        for name, run in runners.items()
    }
    save("batch.png", curves, "batch size", "seconds for each problem")


def adaptive_pece(chi):
    """pycaputo's PECE under the step control of Jannelli, whose indicator stays near `chi`."""
    from pycaputo.controller import make_jannelli_controller

    control = make_jannelli_controller(0.0, 2.9, dtmin=1e-7, chimin=chi / 2, chimax=chi)
    return pycaputo_march(control, SLOPE, 1e-4)


def against_error():
    def solve(method):
        return jf.solve_ivp(f, 1.55, (0, 2.9), 1, SLOPE, args=(1.3,), method=method)

    def point(job):
        t, y = map(np.asarray, job())
        some = np.linspace(0, len(t) - 1, 64).astype(int)  # one length, so the truth compiles once
        return timed(job), max(float(abs(y[some] - truth(np.minimum(t[some], 2.9))).max()), 2e-16)

    def points(methods):
        return [point(lambda m=m: operator.attrgetter("t", "y")(solve(m))) for m in methods]

    truth = solve(jf.Collocation(16, 20))
    curves = {x.__name__: points(map(x, (256, 16384))) for x in (jf.BDF2, jf.ABM, jf.Trapezoid)}
    curves["Collocation"] = points(jf.Collocation(*x) for x in [(2, 4, 2), (4, 10, 4), (8, 16, 9)])
    curves["Adaptive"] = points(map(jf.Adaptive, (1e-3, 1e-7, 1e-10, 1e-13)))
    pece = [point(lambda chi=chi: adaptive_pece(chi)) for chi in (1e-3, 1e-4, 1e-5, 1e-6)]
    curves["pycaputo, adaptive PECE"] = pece
    print(curves)
    save("error.png", curves, "seconds for one initial value solve", "largest error")


print_machine()
IMAGES.mkdir(exist_ok=True)
PLOTS = {"steps": against_steps, "batch": against_batch_size, "error": against_error}
for name in sys.argv[1:] or PLOTS:
    PLOTS[name]()
