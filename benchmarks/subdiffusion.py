"""Stiff systems: D^alpha u = u_xx by central differences, with three modes, at rtol=1e-6.

Errors are the largest over the span. Each size runs in a new process, for its peak memory.

    python benchmarks/subdiffusion.py 43a82ef
"""

import argparse
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
from against_commit import ROOT, checked_out, measure
from common import peak_gigabytes, print_machine, race, seconds
from scipy import linalg, sparse

import jaxfrac as jf

MODES, AMOUNTS, END, RTOL = np.array([1, 4, 15]), np.array([1, 0.5, 0.25]), 0.2, 1e-6
ORDERS, TIMES = (0.3, 0.8, 1.5), END * np.r_[np.geomspace(1e-30, 0.01, 29), np.linspace(0.1, 1, 10)]


def exact(points, times, alpha, diffusivity=1.0):
    width = 1 / (points + 1)
    rates = diffusivity * 4 * np.sin(np.pi * MODES * width / 2) ** 2 / width**2
    shapes = np.sin(np.pi * np.outer(MODES, width * np.arange(1, points + 1)))
    return (
        AMOUNTS * jf.mittag_leffler(-rates * jnp.asarray(times)[:, None] ** alpha, alpha) @ shapes
    )


def solver(points, banded):
    def f(t, u, diffusivity):
        return diffusivity * jnp.diff(jnp.pad(u, 1), 2) * (points + 1) ** 2

    pattern = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(points, points))
    options = {"method": jf.Adaptive(RTOL)} | ({"jac_sparsity": pattern} if banded else {})
    u0 = exact(points, [0.0], 1.0)[0]
    return lambda alpha, c=1.0: jf.solve_ivp(f, alpha, (0, END), u0, 0, args=(c,), **options)


def solves(points, banded, orders):
    solve, rows = solver(points, banded), []
    for alpha in [orders[0], *orders]:
        time = seconds(lambda alpha=alpha: solve(alpha).check().y)
        rows.append(time)
    errors = [float(abs(solve(a)(TIMES) - exact(points, TIMES, a)).max()) for a in orders]
    return rows[1:], errors, peak_gigabytes()


def gradient(points):
    solve = solver(points, True)
    value = jax.jit(lambda *x: solve(*x)(END)[points // 3])
    slope = jax.jit(jax.grad(value, (0, 1)))
    rows = []
    for alpha in ORDERS:
        truth = jax.grad(lambda *x: exact(points, [END], *x)[0, points // 3], (0, 1))(alpha, 1.0)
        error = abs(np.array(slope(alpha, 1.0)) / np.array(truth) - 1).max()
        times = race({f: lambda f=f, alpha=alpha: f(alpha, 1.0) for f in (value, slope)}, rounds=1)
        rows.append((times[slope] / times[value], error))
    return rows


def l1_scheme(points, alpha, steps):
    """On the graded mesh of Stynes, O'Riordan and Gracia. Above order 1 it is applied to u_t, at
    the middle of each step, as by Sun and Wu. Returns some of the times, and u there."""
    above, order = alpha > 1, alpha % 1
    t = END * np.linspace(0, 1, steps + 1) ** ((2 - order) / order if not above else 2)
    nodes = np.r_[0, (t[1:] + t[:-1]) / 2] if above else t
    u, velocity = np.array(exact(points, [0.0], 1.0)[0]), np.zeros(points)
    changes, kept = np.empty((steps, points)), {}
    second = np.array([[1.0], [-2.0], [1.0]]) * (points + 1) ** 2 * np.ones(points)
    for k in range(steps):
        gaps, lags, step = np.diff(nodes[: k + 2]), nodes[k + 1] - nodes[: k + 1], t[k + 1] - t[k]
        with np.errstate(divide="ignore"):
            parts = -np.expm1((1 - order) * np.log1p(-np.minimum(gaps / lags, 1)))
        weights = lags ** (1 - order) * parts / gaps / math.gamma(2 - order)
        right = np.diff(np.pad(u, 1), 2) * (points + 1) ** 2 - weights[:k] @ changes[:k]
        matrix = -second * (step / 2 if above else 1)
        matrix[1] += weights[k]
        if above:
            new = linalg.solve_banded((1, 1), matrix, right + weights[k] * velocity)
            changes[k], velocity, u = new - velocity, new, u + step * new
        else:
            changes[k] = linalg.solve_banded((1, 1), matrix, right)
            u = u + changes[k]
        if (k + 1) % (steps // 32) == 0:
            kept[t[k + 1]] = u
    return np.array(list(kept)), np.array(list(kept.values()))


def race_l1(points, alpha, our_time, our_error):
    """Add steps until it is as accurate, or takes ten times as long."""
    steps, time, error = 128, 0, 1
    while time < 10 * our_time and error > our_error:
        growth = min(2, max(1.2, (11 * our_time / time) ** 0.5)) if time else 2
        steps, found = 32 * math.ceil(steps * growth / 32), []
        time = seconds(lambda n=steps, found=found: found.extend(l1_scheme(points, alpha, n)))
        error = float(abs(found[1] - exact(points, found[0], alpha)).max())
        print(f"  L1, {steps} steps: {time / our_time:.2f} times as long, error {error:.1e}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commit", nargs="?", default="HEAD")
parser.add_argument("--points", type=int, default=10_000)
parser.add_argument("--here", help="measure one thing in this process")
options = parser.parse_args()
if options.here:
    name, *arguments = json.loads(options.here)
    print(json.dumps(globals()[name](*arguments)))
else:
    print_machine()

    def run(*call, folder=ROOT):
        return measure(folder, json.dumps(call), __file__)

    with checked_out(options.commit) as old:
        before = run("solves", 100, False, [0.8], folder=old)[0][0]
    now = run("solves", 200, False, [0.8])[0][0]
    print(f"no pattern: 200 points {now:.2f} s, and 100 at {options.commit} {before:.2f} s")
    for points in options.points // 10, options.points:
        times, errors, memory = run("solves", points, True, ORDERS)
        print(f"{points} points: {np.round(times, 2)} s, errors {errors}, {memory:.2f} GB")
    for alpha, (cost, error) in zip(ORDERS, run("gradient", options.points // 5), strict=True):
        print(f"order {alpha}: a gradient costs {cost:.1f} solves, and is off by {error:.0e}")
    for alpha, time, error in zip(ORDERS, times, errors, strict=True):
        print(f"order {alpha}:", flush=True)
        race_l1(options.points, alpha, time, error)
