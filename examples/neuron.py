"""A leaky integrate-and-fire neuron. With a fractional order it remembers its spikes, and slows:

D^alpha v = 2 - v,   and v is reset from 1 to 0
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
spike = jf.Event(lambda t, v: v - 1, direction=1, reset=lambda t, v: 0.0)

figure, axes = plt.subplots(2, sharex=True, layout="constrained")
for ax, alpha in zip(axes, (1.0, 0.7), strict=True):
    sol = jf.solve_ivp(lambda t, v: 2 - v, alpha, (0, 12), 0.0, event=spike)
    print(f"order {alpha}: {sol.events} spikes, the second at {sol.event_times[1]:.8f}")
    ax.plot(sol.t, sol.y)
    ax.plot(sol.event_times, jnp.ones(sol.events), "kv")
    ax.set(ylabel="v", title=f"order {alpha}")
axes[-1].set_xlabel("t")
figure.savefig("neuron.png")
