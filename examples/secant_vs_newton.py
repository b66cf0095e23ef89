"""Proportional secting against Newton's method on a family of problems, in shots and in time."""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--problems", type=int, default=512)
parser.add_argument("--steps", type=int, default=1024)
options = parser.parse_args()


def f(t, y, c):
    return jnp.sin(c * t * y) / (t + 5) ** 0.65


def run(rule, family):
    def solve(alpha, b1, c):
        method = jf.BDF2(options.steps)
        return jf.solve_bvp(
            f, alpha, (0, 2.9), (1, b1), args=(c,), method=method, shooting=rule, tol=1e-10
        )

    jf.sweep(solve, *family)  # compiles
    start = time.perf_counter()
    sols = jf.sweep(solve, *family).check()
    return sols, (time.perf_counter() - start) / options.problems


family = np.random.default_rng(0).uniform([1.1, 0.5, 0.5], [1.9, 1.5, 1.3], (options.problems, 3)).T
results = {type(rule).__name__: run(rule, family) for rule in (jf.Secant(), jf.Newton())}
for name, (sols, seconds) in results.items():
    print(f"{name}: {sols.shots.mean():.2f} shots and {1e3 * seconds:.2f} ms a problem")

figure, (history, shots, cost) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
jf.plot.residuals({name: sols[:3] for name, (sols, _) in results.items()}, history)
counts = [np.asarray(sols.shots) for sols, _ in results.values()]
shots.hist(counts, np.arange(np.min(counts), np.max(counts) + 2) - 0.5)
shots.set(xlabel="shots", ylabel="problems")
cost.bar(list(results), [1e3 * seconds for _, seconds in results.values()], color=["C0", "C1"])
cost.set(ylabel="ms for each problem")
figure.savefig("secant_vs_newton.png")
