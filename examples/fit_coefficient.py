"""Recover q at 30 unequal knots in  D^1.6 y = q(t) y,  by Levenberg and Marquardt's method."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optimistix

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--noise", type=float, default=1e-5)
noise = parser.parse_args().noise
knots = np.linspace(0, 1, 30) ** 1.3
times = np.linspace(0.005, 0.995, 200)
true = 4 + 3 * np.sin(7 * knots) + 4 * np.exp(-100 * (knots - 0.6) ** 2)


def solve(q):
    def f(t, y):
        return jnp.interp(t, knots, q) * y

    return jf.solve_bvp(f, 1.6, (0, 1), (1, 2), method=jf.Spectral(breaks=knots))


def residuals(q, observed):
    return solve(q).filled()(times) - observed  # a step to where the solve fails is rejected


observed = solve(true).check()(times) + noise * np.random.default_rng(0).normal(size=len(times))
optimiser = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
fit = optimistix.least_squares(residuals, optimiser, jnp.zeros(30), args=observed)
error = abs(fit.value - true).max()
print(f"after {fit.stats['num_steps']} steps, q is off by at most {error:.1e}")

figure, (values, table) = plt.subplots(2, sharex=True, layout="constrained")
values.plot(times, observed, "k.", markersize=3)
values.set(ylabel="observed y")
table.plot(knots, true, "k--", label="true")
table.plot(knots, fit.value, "o", label="recovered")
table.set(xlabel="t", ylabel="q")
table.legend()
figure.savefig("fit_coefficient.png")
