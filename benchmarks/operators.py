"""`derivative` beside pycaputo's L1 and differint's GL and RL, for the half derivative of
t^2 exp(t) on [0, 1]. It starts flat, so all three definitions agree. Errors are the largest."""

import jax
import jax.numpy as jnp
import numpy as np
from common import print_machine, race, seconds
from differint import differint
from pycaputo.differentiation import caputo, diff
from pycaputo.grid import make_uniform_points
from scipy import special

import jaxfrac as jf

GOAL, MILLION, PATIENCE = 1e-6, 10**6, 5


def y(t, xp=np):
    return t**2 * xp.exp(t)


def exact(t):
    return 2 * t**1.5 / special.gamma(2.5) * special.hyp1f1(3, 2.5, t)


def rivals(count):
    t = np.linspace(0, 1, count)
    points, samples = make_uniform_points(count, a=0.0, b=1.0), y(t)
    return exact(t), {
        "jaxfrac": lambda: jf.derivative(samples, t, 0.5),
        "pycaputo L1": lambda: diff(caputo.L1(0.5), samples, points),
        "differint RL": lambda: differint.RL(0.5, samples, 0, 1, count),
        # Its convolution wraps around, so on these samples it does not converge.
        "differint GL": lambda: differint.GL(0.5, samples, 0, 1, count),
    }


def measure(name, count):
    truth, jobs = rivals(count)
    found = []
    time = seconds(lambda: found.append(jobs[name]()))
    if time < 1 or name == "jaxfrac":
        time = race({name: jobs[name]}, rounds=3)[name]
    return time, np.nanmax(abs(np.asarray(found[0]) - truth))


print_machine()
print(f"The fewest samples, by powers of 4, that reach {GOAL:g} in at most {PATIENCE} s:")
for name in rivals(4)[1]:
    for count in 4 ** np.arange(3, 12):
        time, error = measure(name, int(count))
        if error <= GOAL or time > PATIENCE / 4:
            break
    print(f"{name:<14}{count:>10,} samples{1e3 * time:>12.2f} ms   error {error:.0e}", flush=True)
print("A million samples. The other two take quadratic time, which is already longer above:")
for name in "jaxfrac", "differint GL":
    time, error = measure(name, MILLION)
    print(f"{name:<32}{1e3 * time:>12.2f} ms   error {error:.0e}")
t = np.linspace(0, 1, MILLION) ** 1.5
samples = y(t)
time = race({0: lambda: jf.derivative(samples, t, 0.5)}, rounds=1)[0]
error = abs(jf.derivative(samples, t, 0.5) - exact(t)).max()
print(f"{'jaxfrac, unequal steps':<32}{1e3 * time:>12.2f} ms   error {error:.0e}")

t, rng = np.linspace(0, 1, 256), np.random.default_rng(0)
error = abs(jf.derivative(lambda t: y(t, jnp), t, 0.5) - exact(t)).max()


def loss(weights):
    def network(t):
        return jnp.tanh(jnp.tanh(t * weights[0]) @ weights[1]) @ weights[2]

    return jnp.mean(jf.derivative(network, t, 0.5) ** 2)


weights, step = (
    [rng.normal(size=shape) / 4 for shape in (32, (32, 32), 32)],
    jax.jit(jax.grad(loss)),
)
time = race({0: lambda: step(weights)})[0]
print(f"Of the function: error {error:.0e}. A network's gradient at 256 times: {1e3 * time:.0f} ms")
