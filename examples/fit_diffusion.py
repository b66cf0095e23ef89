"""Recover the order and the diffusivity of D^alpha u = c u_xx from three noisy sensors."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, sparse

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=200)
parser.add_argument("--noise", type=float, default=2e-3)
options = parser.parse_args()

n = options.points
x, times = np.linspace(0, 1, n + 2)[1:-1], np.geomspace(1e-3, 1, 30)
u0, sensors = np.exp(-100 * (x - 0.3) ** 2), np.array([3, 5, 7]) * n // 10
pattern = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(n, n))


def f(t, u, c):
    return c * jnp.diff(jnp.pad(u, 1), 2) * (n + 1) ** 2


@jax.jit
def readings(parameters):
    alpha, c = parameters
    sol = jf.solve_ivp(
        f, alpha, (0, 1), u0, args=(c,), method=jf.Adaptive(1e-6), jac_sparsity=pattern
    )
    return sol.check()(times)[:, sensors]


noise = options.noise * np.random.default_rng(0).normal(size=(len(times), len(sensors)))
observed = readings(np.array([0.6, 0.05])) + noise
loss = jax.jit(jax.value_and_grad(lambda p: jnp.sum((readings(p) - observed) ** 2)))
fit = optimize.minimize(loss, [0.9, 0.2], jac=True, bounds=[(0.1, 1), (1e-3, 1)], tol=1e-12)
print(f"alpha = {fit.x[0]:.3f} (true 0.6), c = {fit.x[1]:.4f} (true 0.05)")

figure, ax = plt.subplots(layout="constrained")
ax.semilogx(times, observed, "k.")
ax.semilogx(times, readings(fit.x), label=[f"x = {place:.1f}" for place in x[sensors]])
ax.set(xlabel="t", ylabel="u")
ax.legend()
figure.savefig("fit_diffusion.png")
