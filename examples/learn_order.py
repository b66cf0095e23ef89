"""Learn how the order changes with time, from noisy observations of

D^alpha(t) y = sin(3 t) - y,   y(0) = 1
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--noise", type=float, default=2e-3)
noise = parser.parse_args().noise
times, start = np.linspace(0.05, 5, 100), np.zeros(8)


def true_order(t):
    return 0.65 + 0.25 * jnp.cos(t) * jnp.exp(-t / 5)


def order(t, weights):
    """The sigmoid keeps it between 0 and 1, wherever the optimiser goes."""
    return jax.nn.sigmoid(weights @ jnp.cos(jnp.arange(len(weights)) * jnp.pi * t / 5))


def simulate(alpha):
    sol = jf.solve_ivp(lambda t, y: jnp.sin(3 * t) - y, alpha, (0, 5), 1, method=jf.Adaptive(1e-5))
    return sol.check()(times)


observed = simulate(true_order) + noise * np.random.default_rng(0).normal(size=len(times))


@jax.jit
@jax.value_and_grad
def loss(weights):
    return jnp.sum((simulate(lambda t: order(t, weights)) - observed) ** 2)


weights = optimize.minimize(loss, start, jac=True).x
learned = jax.vmap(order, (0, None))(times, weights)
print(f"the order is off by at most {abs(learned - true_order(times)).max():.2f}")

figure, (values, orders) = plt.subplots(2, sharex=True, layout="constrained")
values.plot(times, observed, "k.")
values.set(ylabel="observed y")
orders.plot(times, true_order(times), "k--", label="true")
orders.plot(times, learned, label="learned")
orders.set(xlabel="t", ylabel="order")
orders.legend()
figure.savefig("learn_order.png")
