"""Does a plain call miss a narrow pulse? Seeded trains with exact answers say.

    D^alpha y = rate * y + pulses(t),    with widths from 1e-4 of the span

A pulse is a box or a triangle, so y is a sum of the responses to steps or to ramps.
"""

import collections

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

KINDS = "initial", "boundary", "layered"
MOST = 12  # pulses


def draw(kind, rng):
    def spread(low, high, shape=()):
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    alpha, span = rng.uniform(0.4 if kind == "initial" else 1.2, 2), spread(0.01, 100)
    speed = spread(9, 12) if kind == "layered" else spread(0.1, 30 if kind == "initial" else 1.5)
    widths, count = span * spread(1e-4, rng.choice([1.5e-4, 3e-3]), MOST), rng.integers(1, MOST + 1)
    heights = rng.choice([-1, 1], MOST) * spread(0.01, 1, MOST) * (np.arange(MOST) < count)
    return {
        "alpha": alpha,
        "span": span,
        "rate": (speed / span) ** alpha * (1 if kind == "layered" else -1),
        "starts": span * rng.uniform(0, 0.99, MOST),
        "widths": widths,
        "heights": heights / widths / span ** (alpha - 1),
        "triangles": rng.random() < 0.3,
        "y0": rng.choice([0, 1.0]),
        "rtol": 10.0 ** -rng.uniform(4, 7 if kind == "layered" else 8),
    }


def f(t, y, p):
    x = (t - p["starts"]) / p["widths"]
    shapes = jnp.where(p["triangles"], 1 - abs(2 * x - 1), 1)
    return p["rate"] * y + jnp.where((x >= 0) & (x < 1), p["heights"] * shapes, 0).sum()


@jax.jit
def _free_and_forced(t, p):
    """The responses to y(0) = 1, to y'(0) = 1 and to the pulses.

    Each pulse's is a quadrature of the impulse response, since a difference of two step responses
    would lose digits. Only next to the pulse is it that difference.
    """
    alpha, widths = p["alpha"], p["widths"]

    def response(t, beta):
        safe = jnp.where(t > 0, t, p["span"])
        value = safe ** (beta - 1) * jf.mittag_leffler(p["rate"] * safe**alpha, alpha, beta)
        return jnp.where(t > 0, value, 0)

    since = t - p["starts"]
    box = response(since, alpha + 1) - response(since - widths, alpha + 1)
    ramps = response(since[:, None] - widths[:, None] * np.array([0, 0.5, 1]), alpha + 2)
    near = jnp.where(p["triangles"], ramps @ np.array([2.0, -4, 2]) / widths, box)
    x, weights = np.polynomial.legendre.leggauss(6)
    x, weights = np.r_[x + 1, x + 3] / 4, np.r_[weights, weights] / 4
    weights = weights * jnp.where(p["triangles"], 1 - abs(2 * x - 1), 1)
    far = widths * (response(since[:, None] - widths[:, None] * x, alpha) @ weights)
    return response(t, 1), response(t, 2), jnp.where(since > 5 * widths, far, near) @ p["heights"]


def exact(kind, p, t):
    even, odd, forced = map(
        np.asarray, jax.vmap(_free_and_forced, (0, None))(np.r_[t, p["span"]], p)
    )
    y = p["y0"] * even + forced
    return (y if kind == "initial" else y - y[-1] * odd / odd[-1])[:-1]


def run(kind, count, seed):
    """The status of each, and its error in tolerances."""
    rng, rows = np.random.default_rng([seed, KINDS.index(kind)]), []
    for _ in range(count):
        p = jax.tree.map(np.asarray, draw(kind, rng))
        problem = f, p["alpha"], (0, p["span"])
        options = {"args": (p,), "method": jf.Adaptive(p["rtol"])}
        if kind == "initial":
            sol = jf.solve_ivp(*problem, p["y0"], 0, **options)
        else:
            sol = jf.solve_bvp(*problem, (p["y0"], 0), **options)
        t = np.r_[p["span"] * np.linspace(0.01, 1, 40), p["starts"] + 0.9 * p["widths"]]
        error = abs(sol(t) - exact(kind, p, t)).max() / abs(np.asarray(sol.y)).max()
        rows.append((int(sol.status), float(error / p["rtol"])))
    return map(np.array, zip(*rows, strict=True))


if __name__ == "__main__":
    from common import print_machine

    print_machine()
    for kind, count in zip(KINDS, (120, 50, 30), strict=True):
        status, error = run(kind, count, seed=1)
        outcomes = dict(collections.Counter(jf.Status(int(s)).name for s in status))
        print(f"{kind}: {outcomes}, the worst success {error[status == 0].max():.2f} tolerances")
