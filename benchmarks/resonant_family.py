"""Seeded problems  D^alpha y = rate * y  on [0, 1], next to one of their first three resonances.

The data are those of a solution of size 1, so nothing but the conditions' weak hold on the slope
shows the resonance. Most tolerances are near what rounding, so amplified, allows.
"""

import numpy as np
from common import METHODS

import jaxfrac as jf

# The weights of y(1) and y'(1) in the right condition.
ENDS = {"Dirichlet": (1, 0), "Neumann": (0, 1), "Robin": (1, 0.125)}
KINDS = dict.fromkeys(["float64", "float32"], tuple(ENDS))
SHARES = dict.fromkeys(KINDS, 0.5)
TIMES = np.linspace(0, 1, 17)


def mittag_leffler(*arguments):
    return np.asarray(jf.mittag_leffler(*arguments))


def at_right_end(end, alpha, rate):
    """What the condition reads of the solutions with y(0) = 1 and with y'(0) = 1."""
    even, odd, slope = (mittag_leffler(rate, alpha, beta + 0 * alpha) for beta in (1, 2, alpha))
    a, b = ENDS[end]
    return a * even + b * rate * slope, a * odd + b * even


def eigenvalue(end, alpha, mode):
    grid = np.linspace(0.5, 12, 48)
    signs = np.sign(at_right_end(end, alpha[:, None], -(grid ** alpha[:, None]))[1])
    index = (np.cumsum(np.diff(signs) != 0, axis=1) > mode[:, None]).argmax(axis=1)
    frequency, step, sign = grid[index], grid[1] - grid[0], signs[np.arange(len(mode)), index]
    for _ in range(20):
        step /= 2
        frequency += step * (sign * at_right_end(end, alpha, -((frequency + step) ** alpha))[1] > 0)
    return -(frequency**alpha)


def draw(dtype, end, count, seed):
    """The numbers of each problem, which are exact in `dtype`."""
    rng, eps = np.random.default_rng([seed, *map(ord, dtype + end)]), np.finfo(dtype).eps
    alpha, distance = rng.uniform(1.8, 2, count), 10 ** rng.uniform(-4, -1, count)
    rate = eigenvalue(end, alpha, rng.integers(0, 3, count))
    rate *= 1 + rng.choice([-1, 1], count) * distance
    y0, dy0 = rng.uniform(-1, 1, (2, count))
    alpha, rate, y0 = (x.astype(dtype).astype(float) for x in (alpha, rate, y0))
    even, odd = at_right_end(end, alpha, rate)
    rtol = np.clip(eps / distance * 1e7 ** rng.random(count) ** 2, 64 * eps, 1e-2)
    return [x.astype(dtype) for x in (alpha, rate, y0, y0 * even + dy0 * odd, rtol)]


def run(dtype, end, count, seed, method="Adaptive", shooting=None):
    """Each problem's status, and its true error in units of its tolerance."""

    def solve(alpha, rate, y0, value, rtol):
        right = jf.Robin(*ENDS[end], value) if end == "Robin" else getattr(jf, end)(value)
        options = {"method": METHODS[method](rtol), "shooting": shooting}
        sol = jf.solve_bvp(lambda t, y: rate * y, alpha, (0, 1), (y0, right), **options)
        return sol.status, sol(TIMES.astype(dtype)), sol.dy0

    numbers = draw(dtype, end, count, seed)
    status, values, slope = map(np.asarray, jf.sweep(solve, *numbers, chunk_size=32))
    assert values.dtype == dtype
    alpha, rate, y0, value, rtol = (x.astype(float)[:, None] for x in numbers)
    even, odd = at_right_end(end, alpha, rate)
    dy0, z = (value - y0 * even) / odd, rate * TIMES**alpha
    y = y0 * mittag_leffler(z, alpha) + dy0 * TIMES * mittag_leffler(z, alpha, 2)
    size = abs(y).max(axis=1, keepdims=True)
    of_slope = abs(slope[:, None] - dy0) / np.maximum(abs(dy0), size)
    return {"status": status, "error": (np.c_[abs(values - y) / size, of_slope] / rtol).max(axis=1)}
