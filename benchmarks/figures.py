"""Draw the performance page's plots into docs/images."""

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
    pycaputo_bvp,
    pycaputo_ivp,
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


def against_error():
    truth = bvp(method=jf.Collocation(16, 20), tol=1e-15)

    def point(method):
        sol = bvp(method=method, tol=1e-14)
        return timed(lambda: bvp(method=method, tol=1e-14)), abs(sol.y - truth(sol.t)).max()

    def pycaputo_point(steps):
        error = abs(pycaputo_bvp(steps) - truth(np.linspace(0, 2.9, steps + 1))).max()
        return timed(lambda: pycaputo_bvp(steps)), error

    curves = {
        kind.__name__: [point(kind(steps)) for steps in (256, 4096, 65536)]
        for kind in (jf.BDF2, jf.ABM, jf.Trapezoid)
    }
    settings = [(2, 4, 2), (3, 7, 4), (4, 10, 4), (8, 16, 9)]
    curves["Collocation"] = [point(jf.Collocation(*setting)) for setting in settings]
    curves["pycaputo, PECE"] = [pycaputo_point(steps) for steps in (64, 256, 1024)]
    save("error.png", curves, "seconds for one boundary value problem", "largest error")


print_machine()
IMAGES.mkdir(exist_ok=True)
against_steps()
against_batch_size()
against_error()
