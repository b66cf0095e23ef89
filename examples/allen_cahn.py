"""Phases separate, slowly, under the time-fractional Allen-Cahn equation on a periodic square:

D^0.7 u = 0.002 (u_xx + u_yy) + u - u^3
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage, sparse

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=64)
side = parser.parse_args().side
DIFFUSION = 0.002 * (side / 2) ** 2  # the square is 2 wide


def f(t, u):
    neighbours = sum(jnp.roll(u, step, axis) for step in (-1, 1) for axis in (0, 1))
    return DIFFUSION * (neighbours - 4 * u) + u - u**3


ring = sum(sparse.eye(side, k=k) for k in (1 - side, -1, 0, 1, side - 1))
u0 = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(side, side)), 2, mode="wrap")
options = {"jac_sparsity": sparse.kronsum(ring, ring), "progress": True}
sol = jf.solve_ivp(f, 0.7, (0, 50), u0, method=jf.Adaptive(rtol=1e-4, atol=1e-4), **options)
print(f"{sol.message} It took {sol.panels} panels, and max |u| is {abs(sol(50)).max():.2f}.")

figure, axes = plt.subplots(1, 4, figsize=(9, 2.5), layout="constrained")
for ax, t in zip(axes, (0, 2, 10, 50), strict=True):
    image = ax.imshow(sol(t), cmap="RdBu", vmin=-1, vmax=1)
    ax.set(title=f"t = {t}", xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="u")
figure.savefig("allen_cahn.png")
