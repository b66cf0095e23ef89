"""The posterior of the order and the coefficient in  D^a y = -c exp(y),  y(0) = y(1) = 0.

For large c there is no solution. `filled()` gives NaN there, from which the sampler steps back.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro import distributions, infer

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=1000, help="of each of the eight chains")
samples = parser.parse_args().samples
NOISE = 0.02
times = np.linspace(0.05, 0.95, 20)


def solve(a, c):
    return jf.solve_bvp(lambda t, y: -c * jnp.exp(y), a, (0, 1), (0, 0), method=jf.Spectral(1e-6))


@jax.jit
def predict(a, c):
    sol = solve(a, c).filled()
    return sol(times), sol.success


observed = predict(1.7, 2.6)[0] + NOISE * np.random.default_rng(0).normal(size=len(times))


def model():
    a = numpyro.sample("a", distributions.Uniform(1, 2))
    c = numpyro.sample("c", distributions.Uniform(0, 6))
    values = distributions.Normal(predict(a, c)[0], NOISE, validate_args=False)
    numpyro.sample("y", values, obs=observed)


sampler = infer.MCMC(
    infer.NUTS(model, dense_mass=True, max_tree_depth=5),  # each chain waits for the deepest tree
    num_warmup=200,
    num_samples=samples,
    num_chains=8,
    chain_method="vectorized",
    progress_bar=False,
)
sampler.run(jax.random.key(0))
drawn = np.stack([sampler.get_samples()[name] for name in "ac"])
failed = np.count_nonzero(~jf.sweep(predict, *drawn)[1])
print(f"{failed} of {drawn.shape[1]} samples are failed solves")

# Two parameters are few enough to check the sampler by quadrature.
grid = np.mgrid[1.5:1.9:80j, 2.2:3:240j]
misfits = np.sum((jf.sweep(predict, *grid.reshape(2, -1))[0] - observed) ** 2, axis=1)
density = np.nan_to_num(np.exp(-misfits / (2 * NOISE**2))).reshape(grid.shape[1:])
density /= density.sum()
means = (grid * density).sum(axis=(1, 2))
spreads = np.sqrt(((grid - means[:, None, None]) ** 2 * density).sum(axis=(1, 2)))
for name, values, mean, spread in zip("ac", drawn, means, spreads, strict=True):
    print(f"{name} = {values.mean():.4f} +- {values.std():.4f}", end="")
    print(f", and by quadrature {mean:.4f} +- {spread:.4f}")

figure, ax = plt.subplots(layout="constrained")
ax.plot(*drawn, ".", markersize=2, alpha=0.4, zorder=0, label="samples")
ax.contour(*grid, density, density.max() * np.exp([-4.5, -2, -0.5]), colors="k", linewidths=0.8)
ax.plot(1.7, 2.6, "C3x", label="true")
ax.set(xlabel="order a", ylabel="coefficient c", xlim=(1.52, 1.78), ylim=(2.46, 2.82))
ax.legend()
figure.savefig("calibrate.png")
