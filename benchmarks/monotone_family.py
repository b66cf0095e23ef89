"""Seeded monotone problems with Neumann and Robin ends, in units from 1e-9 to 1e9, with no guess.

In its own units each is  D^alpha u = k g(u) - source * cos(3 s)  on [0, 1], with a g that rises.
"""

import collections

import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxfrac as jf

# Each g, and its integral.
REACTIONS = [
    (lambda u: u, lambda u: u**2 / 2),
    (jnp.sinh, np.cosh),
    (lambda u: u**3, lambda u: u**4 / 4),
    (lambda u: u + u**5, lambda u: u**2 / 2 + u**6 / 6),
    (lambda u: jnp.exp(u) - 1 + u / 10, lambda u: np.exp(u) - u + u**2 / 20),
    (lambda u: jnp.arctan(u) + u / 20, lambda u: u * np.arctan(u) - np.log1p(u**2) / 2 + u**2 / 40),
]


def draw(count, seed):
    rng = np.random.default_rng(seed)

    def spread(low, high, shape=count):
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    k, span = spread(0.1, 1e3), spread(1e-9, 1e9)
    return {
        "alpha": np.minimum(rng.uniform(1.3, 2.3, count), 2),
        "reaction": rng.integers(len(REACTIONS), size=count),
        "k": k,
        "source": k * rng.uniform(-2, 2, count) * (rng.random(count) < 0.5),
        # The outward slope plus `leak` times u is `flux`. Half of the ends are Neumann's.
        "leak": spread(0.01, 100, (count, 2)) * (rng.random((count, 2)) < 0.5),
        "flux": spread(0.1, 10, (count, 2)) * rng.choice([-1, 1], (count, 2)) * k[:, None] ** 0.5,
        "size": spread(1e-9, 1e9),
        "span": span,
        "start": span * rng.uniform(0, 2, count) * (rng.random(count) < 0.5),
    }


def f(t, y, p):
    s, g = (t - p["start"]) / p["span"], [g for g, _ in REACTIONS]
    rate = p["k"] * lax.switch(p["reaction"], g, y / p["size"]) - p["source"] * jnp.cos(3 * s)
    return p["size"] * rate / p["span"] ** p["alpha"]


def solve(p):
    ends = [
        jf.Robin(p["leak"][i], outward * p["span"], p["flux"][i] * p["size"])
        for i, outward in enumerate([-1, 1])
    ]
    span = p["start"], p["start"] + p["span"]
    return jf.solve_bvp(f, p["alpha"], span, ends, args=(p,), method=jf.Adaptive())


if __name__ == "__main__":
    from common import print_machine

    print_machine()
    status = np.asarray(jf.sweep(lambda p: solve(p).status, draw(1000, seed=1), chunk_size=8))
    print(dict(collections.Counter(jf.Status(int(s)).name for s in status)))
