"""Seeded problems with announced jumps and kinks:

    D^alpha y = rate * y + sum of  height_k (t - b_k)^power  over the breaks b_k before t

The power is 0 or 1. A *pulse* is two opposite jumps, from 0.1 to 1e-12 of the span apart, with an
area near 1. Some breaks repeat each other or lie at an end. mpmath gives the answers.
"""

import jax.numpy as jnp
import mpmath
import numpy as np
from common import METHODS
from precise import mp_mittag_leffler

import jaxfrac as jf

KINDS = dict.fromkeys(["initial", "boundary"], ("jumps", "kinks", "pulse"))
SHARES = dict.fromkeys(KINDS, 0.5)
BREAKS = {"jumps": 3, "kinks": 10, "pulse": 2}


def draw(kind, behaviour, count, rng):
    shape = count, BREAKS[behaviour]
    start = np.where(rng.random(count) < 0.5, 0, rng.uniform(-3, 3, count))
    length = 10 ** rng.uniform(-1, 1, count)
    alpha = rng.uniform(1.02 if kind == "boundary" else 0.5, 2, count)
    places = rng.uniform(0, 1, shape)
    places = np.where(rng.random(shape) < 0.1, np.round(4 * places) / 4, places)
    heights = rng.normal(size=shape) * 10 ** rng.uniform(-1, 1, (count, 1))
    if behaviour == "pulse":
        widths = 10 ** -rng.uniform(1, 12, count)
        places = 0.9 * places[:, :1] + widths[:, None] * [0, 1]
        heights = heights[:, :1] / widths[:, None] * [1, -1]
    power = int(behaviour == "kinks")
    return {
        "alpha": alpha,
        "rate": rng.uniform(-4 if kind == "boundary" else -30, 4, count) / length**alpha,
        "span": np.c_[start, start + length],
        "breaks": start[:, None] + length[:, None] * places,
        "heights": heights / (length ** (alpha + power))[:, None],
        "data": rng.normal(size=(count, 2)),
        "rtol": 10 ** -rng.uniform(3, 11, count),
    }


def times_of(p):
    """Across the span, and at some distances after the first break."""
    start, end = p["span"].T[..., None]
    after = p["breaks"][:, :1] + (end - start) * 10.0 ** -np.array([2, 4, 6, 9])
    return np.minimum(np.c_[start + (end - start) * np.arange(1, 8) / 7, after], end)


def exact(kind, power, times, alpha, rate, span, breaks, heights, data, rtol):
    alpha, rate, start, end = (mpmath.mpf(x) for x in (alpha, rate, *span))

    def response(since, beta):
        if since <= 0:
            return 0
        return since ** (beta - 1) * mpmath.re(mp_mittag_leffler(rate * since**alpha, alpha, beta))

    def without_slope(t):
        pairs = zip(heights.tolist(), breaks.tolist(), strict=True)
        forced = sum(height * response(t - b, alpha + power + 1) for height, b in pairs)
        return data[0] * response(t - start, 1) + forced

    slope = data[1] * (alpha > 1)
    if kind == "boundary":
        slope = (data[1] - without_slope(end)) / response(end - start, 2)
    return [
        float(without_slope(t) + slope * response(t - start, 2)) for t in map(mpmath.mpf, times)
    ]


def run(kind, behaviour, count, seed, method="Spectral"):
    """Each problem's status, and its true error in tolerances."""
    p = draw(kind, behaviour, count, np.random.default_rng([seed, *map(ord, kind + behaviour)]))
    times = times_of(p)
    power = int(behaviour == "kinks")

    def solve(p, times):
        def f(t, y):
            since = t - p["breaks"]
            return p["rate"] * y + jnp.where(since > 0, p["heights"] * since**power, 0).sum()

        problem = f, p["alpha"], tuple(p["span"])
        solver = METHODS[method](p["rtol"], breaks=p["breaks"])
        y0, other = p["data"]
        if kind == "boundary":
            sol = jf.solve_bvp(*problem, (y0, other), method=solver)
        else:
            sol = jf.solve_ivp(*problem, y0, other * (p["alpha"] > 1), method=solver)
        return sol.status, sol(times), abs(sol.y).max()

    status, values, size = map(np.asarray, jf.sweep(solve, p, times, chunk_size=1))
    error = np.full(count, np.nan)
    with mpmath.workdps(40):
        for k in np.flatnonzero(status == 0):
            y = exact(kind, power, times[k], **{name: x[k] for name, x in p.items()})
            error[k] = abs(values[k] - y).max() / size[k] / p["rtol"][k]
    return p | {"status": status, "error": error}
