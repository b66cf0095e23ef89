"""Learn the unknown term g in  D^1.6 y = g(y) - 1  from a batch of boundary value problems."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=800)
options = parser.parse_args()

ends = jax.random.uniform(jax.random.key(0), (16, 2), minval=-1.5, maxval=1.5)
times = jnp.linspace(0.1, 0.9, 9)


def true_g(y):
    return 2 * jnp.sin(2 * y)


def f(t, y, g):
    return g(y) - 1


def solve_all(g):
    method = jf.Spectral(1e-5)
    return jax.vmap(lambda bc: jf.solve_bvp(f, 1.6, (0, 1), bc, args=(g,), method=method))(ends)


observed = solve_all(true_g).check()(times)


def loss(network):
    sols = solve_all(network).check()  # a failed solve stops the training, and says why
    return jnp.mean((sols(times) - observed) ** 2)


optimiser = optax.adam(optax.cosine_decay_schedule(0.03, options.epochs))


@eqx.filter_jit
def train(network, state):
    misfit, gradient = eqx.filter_value_and_grad(loss)(network)
    step, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, step), state, misfit


network = eqx.nn.MLP("scalar", "scalar", 16, 2, activation=jnp.tanh, key=jax.random.key(1))
state = optimiser.init(eqx.filter(network, eqx.is_array))
misfits = []
for _ in range(options.epochs):
    network, state, misfit = train(network, state)
    misfits.append(float(misfit))
print(f"mean square misfit: {misfits[0]:.1e} at the start, {misfits[-1]:.1e} at the end")

figure, (learned, progress) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
y = jnp.linspace(observed.min(), observed.max(), 200)
learned.plot(y, true_g(y), label="true")
learned.plot(y, jax.vmap(network)(y), "--", label="learned")
learned.set(xlabel="y", ylabel="g(y)")
learned.legend()
progress.semilogy(misfits)
progress.set(xlabel="epoch", ylabel="mean square misfit")
figure.savefig("learn_f.png")
