"""Recover the order and a coefficient from noisy observations of a boundary value problem."""

import argparse

import jax
import jax.numpy as jnp
import optax

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--noise", type=float, default=1e-3)
options = parser.parse_args()


def f(t, y, c):
    return jnp.sin(c * t * y) / (t + 5) ** 0.65


def solve(alpha, c):
    return jf.solve_bvp(f, alpha, (0, 2.9), (1, 1.145), args=(c,), method=jf.Spectral(1e-9))


def constrain(raw):
    """The optimiser may go anywhere, but alpha must stay between 1 and 2."""
    return 1 + jax.nn.sigmoid(raw[0]), raw[1]


times = jnp.linspace(0.1, 2.8, 28)
noise = options.noise * jax.random.normal(jax.random.key(0), (28,))
observed = solve(1.55, 1.3).check()(times) + noise


@jax.jit
@jax.value_and_grad
def loss(raw):
    return jnp.mean((solve(*constrain(raw)).filled()(times) - observed) ** 2)


# Optax's own line search would compile the solver twice more, so backtrack here.
optimiser = optax.lbfgs(linesearch=None)
raw = jnp.array([-1.0, 1.0])
state, update = optimiser.init(raw), jax.jit(optimiser.update)
misfit, gradient = loss(raw)
assert jnp.isfinite(misfit), "the solve fails at the start"
for _ in range(60):
    step, state = update(gradient, state, raw)
    step *= -jnp.sign(step @ gradient)  # downhill, also where the misfit is not convex
    while not loss(raw + step)[0] <= misfit:  # or NaN, where the solve fails
        step /= 2
    raw += step
    misfit, gradient = loss(raw)
    if abs(step).max() < 1e-10:
        break

alpha, c = constrain(raw)
print(f"alpha = {alpha:.9f} (true 1.55), c = {c:.9f} (true 1.3), mean square misfit {misfit:.1e}")

ax = jf.plot.solution(solve(1.27, 1.0), label="start", linestyle="--")
ax.plot(times, observed, "k.", label="observations")
jf.plot.solution(solve(float(alpha), float(c)), ax, label=f"fit: alpha = {alpha:.3f}, c = {c:.3f}")
ax.figure.savefig("fit_order.png")
