"""Volterra's population, poisoned by its waste:  kappa D^alpha u = u - u^2 - u * (integral of u).

At order 1 its peak is known (TeBeest, SIAM Review 39, 1997).
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
KAPPA, START = 0.2, 0.1
waste = jf.Volterra(lambda t, s, u: u)


def solve(alpha):
    def growth(t, u, total):
        return u * (1 - u - total) / KAPPA

    return jf.solve_ivp(growth, alpha, (0, 5), START, integrals=(waste,))


orders = np.array([0.5, 0.75, 1.0])
times = np.linspace(0, 5, 20_001)
populations = jax.jit(jax.vmap(solve))(orders).check()(times)
known = 1 + KAPPA * np.log(KAPPA / (1 + KAPPA - START))
print(f"at order 1 the peak is {populations[-1].max():.6f}, and should be {known:.6f}")

figure, axes = plt.subplots(layout="constrained")
axes.plot(times, populations.T, label=[f"alpha = {alpha}" for alpha in orders])
axes.set(xlabel="t", ylabel="population")
axes.legend()
figure.savefig("population.png")
