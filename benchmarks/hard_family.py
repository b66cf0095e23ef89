"""A seeded family of hard Dirichlet problems, each with exactly one solution.

D^alpha y = k y^3 + g(t)   or   k sinh(m y) + g(t),      g(t) = c cos(w t),   k, m > 0
"""

import jax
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


def guarded(p, rule, steps, guess=None):
    ends = p["b0"], p["b1"]
    method = jf.BDF2(steps)
    return jf.solve_bvp(
        f, p["alpha"], (0, 1), ends, args=(p,), method=method, shooting=rule, guess=guess, tol=1e-8
    )


def unguarded_succeeds(p, steps):
    """The paper's secant iteration as it stands, with the same solver, tol and 64 shots."""

    def residual(slope):
        sol = jf.solve_ivp(f, p["alpha"], (0, 1), p["b0"], slope, args=(p,), method=jf.BDF2(steps))
        return jnp.where(sol.success, sol.y[-1] - p["b1"], jnp.nan)

    def shoot(state):
        shots, slope, old_slope, old_miss = state
        miss = residual(slope)
        secant = slope - miss * (slope - old_slope) / (miss - old_miss)
        return shots + 1, jnp.where(shots == 0, p["b1"] - p["b0"], secant), slope, miss

    def going(state):
        return (state[0] < 64) & (abs(state[3]) > 1e-8)

    return abs(jax.lax.while_loop(going, shoot, (0, 0.0, 0.0, jnp.inf))[3]) <= 1e-8


def confirmed(p, rule, steps):
    """Solve, and check a success on a grid 4 times finer. Returns success, the gap and shots."""
    sol = guarded(p, rule, steps)
    finer = guarded(p, rule, 4 * steps, guess=sol.dy0)
    gap = jnp.where(finer.success, abs(sol.y - finer.y[::4]).max(), jnp.inf)
    return sol.success, gap, sol.shots
