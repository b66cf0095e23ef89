"""Recover the order, strength and fading of a memory kernel from a noisy oscillation."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, special

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--noise", type=float, default=0.01)
noise = parser.parse_args().noise
times = np.linspace(0, 6, 61)
true = np.array([0.7, 4.0, 0.3])


def model(parameters):
    order, strength, fading = parameters
    memory = jf.Volterra(lambda t, s, y: strength * jnp.exp(fading * (s - t)) * y, order)
    sol = jf.solve_ivp(lambda t, y, past: -past, 1, (0, 6), 1.0, integrals=(memory,))
    values = sol.filled()(times)  # NaN makes the fit step back from a failure
    return values, values


linearised = jax.jit(jax.jacfwd(model, has_aux=True))  # one program gives both
observed = linearised(true)[1] + noise * np.random.default_rng(0).normal(size=len(times))
start = np.array([1.0, 3.0, 1.0])
fit = optimize.least_squares(
    lambda p: linearised(p)[1] - observed, start, lambda p: linearised(p)[0]
)
print("order = {:.4f}, strength = {:.4f}, fading = {:.4f}".format(*fit.x), "for", true)

figure, (values, kernels) = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
values.plot(times, observed, "k.", times, linearised(fit.x)[1])
values.set(xlabel="t", ylabel="y")
lags = np.linspace(0.02, 6, 300)
for (order, strength, fading), style, label in (true, "k--", "true"), (fit.x, "-", "recovered"):
    kernel = strength * lags ** (order - 1) * np.exp(-fading * lags) / special.gamma(order)
    kernels.plot(lags, kernel, style, label=label)
kernels.set(xlabel="t - s", ylabel="kernel")
kernels.legend()
figure.savefig("fit_kernel.png")
