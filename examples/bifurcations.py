"""Period doubling in a fractional Mackey-Glass equation, from one sweep over the delay:

D^0.95 y = 2 y(t - d) / (1 + y(t - d)^10) - y
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--delays", type=int, default=256)
delays = np.linspace(0.4, 2, parser.parse_args().delays)


def f(t, y, earlier):
    return 2 * earlier / (1 + earlier**10) - y


def late_values(delay):
    method = jf.Adaptive(1e-4, max_panels=512)
    sol = jf.solve_ivp(f, 0.95, (0, 150), 0.5, delays=(delay,), method=method)
    return sol(jnp.linspace(90, 150, 4000)), sol.success


y, success = map(np.asarray, jf.sweep(late_values, delays))
print(f"{success.sum()} of {len(delays)} solves succeeded")

inner, rises = y[:, 1:-1], np.diff(y, axis=1) > 0
member, place = np.nonzero((rises[:, 1:] != rises[:, :-1]) & success[:, None])
figure, ax = plt.subplots(layout="constrained")
ax.plot(delays[member], inner[member, place], "k.", markersize=1)
ax.set(xlabel="delay", ylabel="maxima and minima of y")
figure.savefig("bifurcations.png")
