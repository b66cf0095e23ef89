"""A seeded family of hard Dirichlet problems, each with exactly one solution.

D^alpha y = k y^3 + g(t)   or   k sinh(m y) + g(t),      g(t) = c cos(w t),   k, m > 0
"""

import jax.numpy as jnp
import numpy as np

import jaxfrac as jf


def draw(count, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "cubic": np.arange(count) % 2 == 0,
        "alpha": rng.uniform(1.3, 2, count),
        "k": 10 ** rng.uniform(-0.3, 0.8, count),
        "m": rng.uniform(1, 3, count),
        "c": rng.uniform(-3, 3, count),
        "w": rng.uniform(0, 6, count),
        "b0": rng.uniform(-1.5, 1.5, count),
        "b1": rng.uniform(-1.5, 1.5, count),
    }


def f(t, y, p):
    cubic, m = p["cubic"], jnp.where(p["cubic"], 0, p["m"])
    return p["k"] * (cubic * y**3 + jnp.sinh(m * y)) + p["c"] * jnp.cos(p["w"] * t)


def share_solved(count, method):
    def success(p):
        ends = p["b0"], p["b1"]
        return jf.solve_bvp(f, p["alpha"], (0, 1), ends, args=(p,), method=method).success

    return jf.sweep(success, draw(count)).mean()


def shoot(p, rule, steps, guess=None):
    ends = p["b0"], p["b1"]
    method = jf.BDF2(steps)
    return jf.solve_bvp(
        f, p["alpha"], (0, 1), ends, args=(p,), method=method, shooting=rule, guess=guess, tol=1e-8
    )


def confirmed(p, rule, steps):
    """Solve, and check a success on a grid 4 times finer. Returns success, the gap and shots."""
    sol = shoot(p, rule, steps)
    finer = shoot(p, rule, 4 * steps, guess=sol.dy0)
    gap = jnp.where(finer.success, abs(sol.y - finer.y[::4]).max(), jnp.inf)
    return sol.success, gap, sol.shots
