"""Seeded problems  D^alpha y = rate * (y - level)  on [0, 1], whose conditions may hardly fix y.

They cross every pair of Dirichlet, Neumann and Robin ends with rates of both signs from 1e-13 to
1e8, and orders down to 1 + 1e-6. A system is two of them whose sizes differ by up to 1e30
(float32: 1e12). The data are rounded to the precision, and mpmath solves the problem that is left.

The precision *can resolve* a problem if a thousand roundings of its conditions' terms move y by
less than the tolerance, and so do as many of the time across its thinnest layer or wave.
"""

import mpmath
import numpy as np
from common import METHODS
from precise import algebraic_part, is_far_out, mp_mittag_leffler

import jaxfrac as jf

KINDS = dict.fromkeys(["float64", "float32"], ("boundary", "system", "terminal"))
SHARES = dict.fromkeys(KINDS, 0.5)
TIMES = np.array([0, 2.0**-22, 2.0**-14, 2.0**-7, 0.125, 0.5625, 1 - 2.0**-7, 1 - 2.0**-16, 1])


def draw(dtype, terminal, count, rng):
    def spread(low, high):
        return 10 ** rng.uniform(low, high, count)

    def weights():
        """Of y and y' in a condition."""
        kind, mixed = rng.integers(0, 3, count), rng.choice([-1, 1], count) * spread(-3, 9)
        return np.c_[kind != 1, np.choose(kind, [0, 1, mixed])]

    rate = rng.choice([-1, 1], count) * np.where(
        rng.random(count) < 0.3, spread(-13, 0), spread(0, 8)
    )
    alpha = np.where(rng.random(count) < 0.4, 1 + spread(-6, -1), rng.uniform(1.1, 2, count))
    # Nearer order 2, these would be thousands of waves.
    alpha = np.where((rate < -1e4) & (alpha > 1.6), alpha - 0.5, alpha)
    if terminal:
        alpha = np.where(rng.random(count) < 0.3, 1, rng.uniform(0.3, 1, count))
        rate = np.where(
            rate > 1, abs(rate) ** 0.06, rate
        )  # faster growth leaves y(0) below rounding
    amounts = rng.uniform(-1, 1, (count, 2)) * np.where(rng.random((count, 2)) < 0.3, 1e-6, 1)
    numbers = {"alpha": alpha, "rate": rate, "level": rng.integers(0, 2, count), "amounts": amounts}
    numbers |= {"left": weights(), "right": np.tile([1, 0], (count, 1)) if terminal else weights()}
    return {name: x.astype(dtype) for name, x in numbers.items()}


def basis(alpha, rate):
    """Two solutions of D^alpha u = rate * u, as their values at `TIMES` and then both end slopes.

    Where they grow, the first is the one that stays bounded, and the second is of size 1 at t = 1.
    """
    speed, times = abs(rate) ** (1 / alpha), [mpmath.mpf(t) for t in TIMES]
    grows = rate > 1 and alpha > 1

    def part(t, beta):
        """t^(beta - 1) E_{alpha,beta}(rate t^alpha), less any growing exponential."""
        z = rate * t**alpha
        if grows and is_far_out(z, alpha, beta):
            return t ** (beta - 1) * algebraic_part(z, alpha, beta)
        value = t ** (beta - 1) * mpmath.re(mp_mittag_leffler(z, alpha, beta))
        return value - speed ** (1 - beta) * mpmath.exp(speed * t) / alpha if grows else value

    even = np.array([*(part(t, 1) for t in times), 0, rate * part(times[-1], alpha)])
    if alpha <= 1:
        return even[:, None]
    odd = np.array([*(part(t, 2) for t in times), 1, even[len(times) - 1]])
    if not grows:
        return np.c_[even, odd]
    even[-2], odd[-2] = -speed / alpha, 1 - 1 / alpha
    rising = [*(mpmath.exp(speed * (t - 1)) for t in times), speed * mpmath.exp(-speed), speed]
    return np.c_[even - speed * odd, np.array(rising) + alpha * speed * mpmath.exp(-speed) * odd]


def exact(dtype, alpha, rate, level, amounts, left, right):
    """The data, y at `TIMES` and then y'(0), and how far the problem amplifies rounding."""
    alpha, rate, level = (mpmath.mpf(float(x)) for x in (alpha, rate, level))
    u, end = basis(alpha, rate), len(TIMES) - 1
    count = u.shape[1]
    weights = np.array([left, right], float)[-count:]
    readings = np.array([u[[0, -2]], u[[end, -1]]])[-count:]
    rows = (weights[:, :, None] * readings).sum(axis=1)
    data = (
        (rows @ amounts[:count].astype(float) + level * weights[:, 0]).astype(float).astype(dtype)
    )
    if count == 1:
        inverse = 1 / rows
    else:
        (a, b), (c, d) = rows
        inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    y = u @ inverse @ (data.astype(float) - level * weights[:, 0])
    y[: end + 1] += level

    size, speed = abs(y[: end + 1]).max(), max(abs(rate) ** (1 / alpha), 1)
    slopes = np.array([abs(y[-2]), abs(y[-1]) + (size + abs(y[-2])) * min(speed, 1000)])[-count:]
    terms = abs(weights[:, 0]) * size + abs(weights[:, 1]) * slopes
    moved = abs(u @ inverse) @ terms
    amplification = max(moved[: end + 1].max() / size, moved[-2] / max(abs(y[-2]), size))
    return np.resize(data, 2), y[:-1].astype(float), float(max(amplification, speed * (alpha > 1)))


def problems(dtype, behaviour, count, seed):
    """Their numbers and answers, with axes (problem, component, ...), and their tolerances."""
    rng = np.random.default_rng([seed, *map(ord, dtype + behaviour)])
    components = 1 + (behaviour == "system")
    p = draw(dtype, behaviour == "terminal", count * components, rng)
    if behaviour == "system":  # or else few systems would have two components that can be resolved
        p["rate"][1::2], p["right"][1::2] = rng.uniform(-1, 1, count), [1, 0]
    if behaviour == "terminal":  # at order 1, no precision could tell y(0) after a faster decay
        p["rate"] = np.where(
            p["alpha"] == 1, np.maximum(p["rate"], -(abs(p["rate"]) ** 0.22)), p["rate"]
        )
    with mpmath.workdps(60):
        found = [
            exact(dtype, **{name: x[k] for name, x in p.items()}) for k in range(len(p["rate"]))
        ]
    p["data"], y, amplification = map(np.array, zip(*found, strict=True))
    bits = 100 if dtype == "float64" else 40
    units = 2.0 ** (rng.integers(-bits, bits, len(y)) * (np.arange(len(y)) % components))
    p["data"], p["level"] = (
        (p["data"] * units[:, None]).astype(dtype),
        (p["level"] * units).astype(dtype),
    )
    p, y = {k: x.reshape(count, components, *x.shape[1:]) for k, x in p.items()}, y * units[:, None]
    p["rtol"] = 10 ** -rng.uniform(*((3, 11) if dtype == "float64" else (2, 4.5)), count).astype(
        dtype
    )
    return p, y.reshape(count, components, -1), amplification.reshape(count, -1).max(axis=1)


def linear(t, y, rate, level):
    return rate * (y - level)


def run(dtype, behaviour, count, seed, method="Adaptive", shooting=None):
    """Each problem's status, its true error in tolerances, and whether it can be resolved."""

    def solve(p):
        options = {"args": (p["rate"], p["level"]), "method": METHODS[method](p["rtol"])}
        problem, data = (linear, p["alpha"], (0, 1)), p["data"].T
        if behaviour == "terminal":
            sol = jf.solve_tvp(*problem, data[0], shooting=shooting, **options)
        else:
            bc = jf.Robin(*p["left"].T, data[0]), jf.Robin(*p["right"].T, data[1])
            sol = jf.solve_bvp(*problem, bc, shooting=shooting, **options)
        return sol.status, sol(TIMES.astype(dtype)).T, sol.dy0

    p, y, amplification = problems(dtype, behaviour, count, seed)
    status, values, slope = map(np.asarray, jf.sweep(solve, p, chunk_size=1))
    assert values.dtype == dtype
    size = abs(y[..., :-1]).max(axis=-1)
    of_values = abs(values - y[..., :-1]).max(axis=-1) / size
    of_slope = abs(slope - y[..., -1]) / np.maximum(abs(y[..., -1]), size)
    error = np.maximum(of_values, of_slope).max(axis=1) / p["rtol"]
    resolvable = 1000 * np.finfo(dtype).eps * amplification < p["rtol"]
    return p | {"status": status, "error": error, "resolvable": resolvable}
