"""Pick a branch of Bratu's problem with a function, and follow it with earlier solutions:

D^1.8 y = -c exp(y),   y(0) = y(1) = 0
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def solve(c, guess):
    options = {"method": jf.Collocation(), "shooting": jf.GlobalNewton(), "guess": guess}
    return jf.solve_bvp(lambda t, y: -c * jnp.exp(y), 1.8, (0, 1), (0, 0), **options).check()


figure, ax = plt.subplots(layout="constrained")
coefficients = 2.8 - 1.8 * np.linspace(1, 0, 16) ** 2
for name, height in [("lower", 0.1), ("upper", 4.0)]:
    sol = solve(1.0, guess=lambda t, height=height: 4 * height * t * (1 - t))
    print(f"{name} branch at c = 1: y'(0) = {sol.dy0:.9f}")
    heights = []
    for c in coefficients:
        sol = solve(c, guess=sol)
        heights.append(sol.y.max())
    ax.plot(coefficients, heights, ".-", label=f"{name} branch")
ax.set(xlabel="c", ylabel="largest y")
ax.legend()
figure.savefig("branches.png")
