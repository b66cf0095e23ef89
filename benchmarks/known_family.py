"""Seeded problems with exact answers, of every kind that `Adaptive` promises to solve.

All are  D^alpha y = rate * y + jump * (t >= onset)  on [0, span], or else manufactured:

    D^alpha y = D^alpha p + rate * (g(y) - g(p)),     g(y) = y + y^3 / 3 + sin(2 y) / 4,

whose solution p is a sum of powers of t. The exact values come from the Mittag-Leffler function,
and in a layer from Talbot's inversion of the Laplace transform with the growing part taken out.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gamma

import jaxfrac as jf

# Each kind of problem, with the behaviours that it is drawn from in equal parts.
KINDS = {
    "initial": ("decaying", "oscillating", "stiff", "growing", "nonlinear", "jump"),
    "boundary": ("decaying", "oscillating", "resonant", "growing", "nonlinear", "jump", "layer"),
    "terminal": ("decaying", "growing", "nonlinear", "jump"),
}
SHARES = {"initial": 0.5, "boundary": 0.35, "terminal": 0.15}
METHODS = common.METHODS | {"Adaptive": lambda rtol: jf.Adaptive(rtol, max_panels=384)}
# Where the error is measured, as parts of the span.
PLACES = np.r_[
    0, np.geomspace(1e-30, 1e-2, 15), np.linspace(0.02, 0.98, 41), 1 - 0.1 ** np.arange(2, 8), 1
]


def draw(kind, behaviour, count, seed):
    rng = np.random.default_rng([seed, *map(ord, kind + behaviour)])

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    low, high = {"initial": (0.05, 2), "boundary": (1.05, 2), "terminal": (0.05, 1)}[kind]
    if behaviour in ("oscillating", "resonant"):
        low = 1.65
    elif behaviour == "stiff":  # nearer 2 it is a long oscillation
        high = 1.6
    alpha = rng.uniform(low, high, count)
    alpha = np.where(rng.random(count) < 0.05, np.clip(np.round(alpha), low, high), alpha)
    # The rate is drawn for a span of 1.
    rate = {
        "decaying": lambda: -spread(0.1, 4),
        "oscillating": lambda: -(spread(5, 100) ** alpha),
        "stiff": lambda: -spread(1e2, 1e6),
        "growing": lambda: spread(0.1, 20) ** alpha,
        "resonant": lambda: (
            -first_eigenvalue(alpha) * (1 + rng.choice([-1, 1], count) * spread(1e-3, 0.1))
        ),
        "layer": lambda: spread(1e2, 1e6),
        "nonlinear": lambda: {"initial": -spread(0.1, 1e4), "boundary": spread(0.1, 3)}.get(
            kind, -spread(0.1, 1)
        ),
        "jump": lambda: -spread(0.1, 4),
    }[behaviour]()
    span = spread(0.1, 100)
    size = 1 if behaviour == "nonlinear" else spread(1e-3, 1e3)
    return {
        "alpha": alpha,
        "span": span,
        "rate": rate / span**alpha,
        "y0": size * rng.uniform(-1, 1, count),
        "dy0": size * rng.uniform(-1, 1, count) / span * (alpha > 1),
        "y_end": size * rng.uniform(-1, 1, count),  # of a layer, where dy0 follows from it
        "jump": size
        * rng.uniform(-1, 1, count)
        * spread(1e-3, 3)
        / span**alpha
        * (behaviour == "jump"),
        "onset": span * rng.uniform(0.01, 0.99, count),
        "powers": alpha[:, None] + rng.uniform(0, [0.5, 6], (count, 2)),
        "amounts": rng.uniform(-1, 1, (count, 2)),
        "rtol": 10.0 ** -rng.uniform(3, 11, count),
    }


def first_eigenvalue(alpha):
    """The first x > 0 with E_{alpha,2}(-x) = 0."""
    x, step = np.full_like(alpha, 6), 0.25
    for _ in range(4):
        ahead = x[:, None] + step * np.arange(1, 33)
        positive = np.asarray(jf.mittag_leffler(-ahead, alpha[:, None], 2)) > 0
        x, step = x + step * np.cumprod(positive, axis=1).sum(axis=1), step / 32
    return x


def linear(t, y, p):
    return p["rate"] * y + jnp.where(t >= p["onset"], p["jump"], 0)


def linear_solution(t, p):
    alpha, rate, since = p["alpha"], p["rate"], jnp.maximum(t - p["onset"], 0) ** p["alpha"]
    return (
        p["y0"] * jf.mittag_leffler(rate * t**alpha, alpha)
        + p["dy0"] * t * jf.mittag_leffler(rate * t**alpha, alpha, 2)
        + p["jump"] * since * jf.mittag_leffler(rate * since, alpha, alpha + 1)
    )


def manufactured(t, y, p):
    def g(y):
        return y + y**3 / 3 + jnp.sin(2 * y) / 4

    alpha, powers = p["alpha"], p["powers"]
    terms = p["amounts"] * gamma(powers + 1) / gamma(powers + 1 - alpha) / p["span"] ** alpha
    forcing = (terms * (t / p["span"]) ** (powers - alpha)).sum()
    return forcing + p["rate"] * (g(y) - g(manufactured_solution(t, p)))


def manufactured_solution(t, p):
    return p["y0"] + p["dy0"] * t + (p["amounts"] * (t / p["span"]) ** p["powers"]).sum()


def layer_solution(t, alpha, rate, y0, y_end, span):
    """y(t) and y'(0) for D^alpha y = rate * y with rate > 0 and both ends given."""
    s = rate ** (1 / alpha)

    def inverse(transform, t):
        # Weideman's contour (SIAM J. Numer. Anal. 44, 2006), on which 28 nodes give 14 digits.
        u = (np.arange(14) + 0.5) * np.pi / 14
        z = 28 * (0.5017 * u / np.tan(0.6407 * u) - 0.6122 + 0.2645j * u)
        dz = 28 * (
            0.5017 * (1 / np.tan(0.6407 * u) - 0.6407 * u / np.sin(0.6407 * u) ** 2) + 0.2645j
        )
        return (np.exp(z) * transform(z / (s * t)) * dz).imag.sum() / (14 * s * t)

    def parts(t):
        """The solution that does not grow, and the one with slope s times exp(-s span)."""
        later = jnp.maximum(t, 1e-25 / s)
        bounded = inverse(lambda p: p ** (alpha - 2) * (p - 1) / (p**alpha - 1), later)
        rest = inverse(lambda p: p ** (alpha - 2) / (p**alpha - 1) - 1 / (alpha * (p - 1)), later)
        return jnp.where(t > 0, bounded, 1), jnp.exp(s * (t - span)) / alpha + rest * jnp.exp(
            -s * span
        )

    (bounded, growing), (bounded_end, growing_end) = parts(t), parts(span)
    amount = (y_end - y0 * bounded_end) / growing_end
    return y0 * bounded + amount * growing, s * (amount * jnp.exp(-s * span) - y0)


def exact(behaviour, t, p):
    """y(t) and y'(0)."""
    if behaviour == "layer":
        return layer_solution(t, *(p[name] for name in ("alpha", "rate", "y0", "y_end", "span")))
    return (manufactured_solution if behaviour == "nonlinear" else linear_solution)(t, p), p["dy0"]


def solve(kind, method, f, p, times, y_end):
    """The status, the panels, the error estimate, y at `times`, and y'(0)."""
    options = {"args": (p,), "method": METHODS[method](p["rtol"])}
    problem = f, p["alpha"], (0, p["span"])
    if kind == "initial":
        sol = jf.solve_ivp(*problem, p["y0"], p["dy0"], **options)
    elif kind == "boundary":
        sol = jf.solve_bvp(*problem, (p["y0"], y_end), **options)
    else:
        sol = jf.solve_tvp(*problem, y_end, **options)
    return sol.status, sol.panels, sol.error, sol(times), sol.dy0


def run(kind, behaviour, count, seed, method="Adaptive"):
    """Each problem, with its status and its true error in units of its tolerance."""
    p = draw(kind, behaviour, count, seed)
    # A chunk waits for its slowest member, so put like with like.
    order = np.argsort(np.log(p["rtol"]) / p["alpha"])
    p = {name: values[order] for name, values in p.items()}
    after_onset = p["onset"][:, None] + np.outer(p["span"], [1e-3, 1e-4]) * (behaviour == "jump")
    times = np.c_[after_onset, np.outer(p["span"], PLACES)]
    y, dy0 = jf.sweep(lambda t, p: jax.vmap(exact, (None, 0, None))(behaviour, t, p), times, p)
    y, dy0 = np.asarray(y), np.asarray(dy0)[:, 0]
    f = manufactured if behaviour == "nonlinear" else linear
    size = 16 if method == "Adaptive" else 64
    found = jf.sweep(lambda *one: solve(kind, method, f, *one), p, times, y[:, -1], chunk_size=size)
    status, panels, estimate, values, slope = map(np.asarray, found)

    size = abs(y).max(axis=1)
    slope_error = abs(slope - dy0) / np.maximum(abs(dy0), size / p["span"])
    error = np.maximum(abs(values - y).max(axis=1) / size, slope_error)
    measures = {"error": error / p["rtol"], "estimate": estimate / size / p["rtol"]}
    return p | measures | {"status": status, "panels": panels}
