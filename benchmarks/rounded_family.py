"""Seeded problems with exact answers, in which floating point can hardly tell times apart.

Clocks flatten. A clock, a delay or a dose has an offset of up to 1e12. Two balls land together, or
nearly so. And one ball's bounces pile up, which counts as solved if its status says so in time.

The precision *can resolve* a problem if a thousand roundings of a time, or of the ball's height,
move y by less than the tolerance.
"""

import interrupted_family
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

KINDS = {
    "clock": ("flattening", "shifted"),
    "offset": ("delay", "doses"),
    "events": ("twins", "piling"),
}
SHARES = dict.fromkeys(KINDS, 1 / 3)
PLACES, EPS = np.r_[2.0**-16, 2.0**-10, np.arange(1, 33, 3) / 32 - 2.0**-7, 1], np.finfo(float).eps


def relaxed(t, alpha):
    return np.where(t > 0, jf.mittag_leffler(-(np.maximum(t, 0) ** alpha), alpha), 0)


def flattening(p):
    """dy / dpsi = exp(power * t), with psi = 1 - exp(-t)."""

    def solve(p):
        kind, end = jf.WithRespectTo(lambda t: 1 - jnp.exp(-t)), 2 + 28 * p["u"]
        options = {"kind": kind, "method": jf.Adaptive(p["rtol"])}
        sol = jf.solve_ivp(lambda t, y: jnp.exp(2 * p["v"] * t), 1, (0, end), 0.0, **options)
        return sol.status, sol(end * PLACES)

    t, power = (2 + 28 * p["u"])[:, None] * PLACES, 2 * p["v"][:, None]
    y = np.expm1((power - 1) * t) / (power - 1)
    return solve, y, (np.exp(power * t) / y[:, -1:]).max(axis=1)


def shifted(p):
    def solve(p):
        options = {
            "kind": jf.WithRespectTo(lambda t: p["offset"] + t),
            "method": jf.Adaptive(p["rtol"]),
        }
        sol = jf.solve_ivp(lambda t, y: -y, p["alpha"], (0, 1), 1.0, **options)
        return sol.status, sol(PLACES)

    return solve, relaxed(PLACES, p["alpha"][:, None]), p["offset"] * PLACES[0] ** (p["alpha"] - 1)


def elapsed(p):
    """The times of a span of 2 from the offset, as they round."""
    return (p["offset"][:, None] + 2 * PLACES) - p["offset"][:, None]


def delay(p):
    def solve(p):
        options = {"delays": (0.3 + p["u"],), "method": jf.Adaptive(p["rtol"])}
        span = p["offset"], p["offset"] + 2
        sol = jf.solve_ivp(lambda t, y, past: -past, p["alpha"], span, 1.0, **options)
        return sol.status, sol(p["offset"] + 2 * PLACES)

    k, numbers = np.arange(8)[:, None, None], {"rate": -1.0, "alpha": p["alpha"][:, None]}
    terms = interrupted_family.term(elapsed(p) - k * (0.3 + p["u"])[:, None], numbers, k + 1)
    return solve, 1 + terms.sum(axis=0), p["offset"]


def doses(p):
    def solve(p):
        def condition(t, y):
            return jnp.sin(np.pi * (t - p["offset"]) / (0.3 + p["u"]))

        options = {
            "event": jf.Event(condition, 0, lambda t, y: y + 1, 8),
            "method": jf.Adaptive(p["rtol"]),
        }
        sol = jf.solve_ivp(lambda t, y: -y, 1, (p["offset"], p["offset"] + 2), 1.0, **options)
        return sol.status, sol(p["offset"] + 2 * PLACES)

    since = elapsed(p) - np.arange(8)[:, None, None] * (0.3 + p["u"])[:, None]
    y = np.exp(-elapsed(p)) + np.where(since > 0, np.exp(-since), 0)[1:].sum(axis=0)
    # Within rounding of a dose, either side of it is right.
    is_blurred = (abs(since[1:]) < 256 * EPS * p["offset"][:, None]).any(axis=0)
    return solve, np.where(is_blurred, np.nan, y), p["offset"]


def height(t, start, restitution):
    """Under an acceleration of -2."""
    speed = np.sqrt(start)
    found, landing = start - t**2, speed
    for _ in range(400):
        speed = restitution * speed
        found = np.where(
            t > landing, np.maximum((t - landing) * (2 * speed - t + landing), 0), found
        )
        landing = landing + 2 * speed
    return found


def falling(t, y):
    return jnp.stack([y[1], jnp.full_like(y[1], -2)])


def twins(p):
    def solve(p):
        def bounce(k):
            return jf.Event(lambda t, y: y[0, k], -1, lambda t, y: y.at[1, k].multiply(-0.9), 6)

        y0 = jnp.array([[p["start"], p["start"] * (1 + p["gap"])], [0, 0]])
        options = {"event": [bounce(0), bounce(1)], "method": jf.Adaptive(p["rtol"])}
        sol = jf.solve_ivp(falling, 1, (0, 5), y0, **options)
        return sol.status, sol(5 * PLACES)[:, 0].T.ravel()

    p["start"], p["gap"] = (
        0.5 + p["u"],
        np.sign(p["v"] - 0.5) * (p["alpha"] > 0.6) / (1e4 * p["offset"]) ** p["w"],
    )
    p["gap"] /= 2
    starts = p["start"][:, None], (p["start"] * (1 + p["gap"]))[:, None]
    return solve, np.hstack([height(5 * PLACES, x, 0.9) for x in starts]), np.ones_like(p["u"])


def piling(p):
    def solve(p):
        floor, restitution = p["floor"], p["restitution"]
        bounce = jf.Event(
            lambda t, y: y[0] - floor, 0, lambda t, y: y.at[1].multiply(-restitution), 128
        )
        rest = (1 + restitution) / (1 - restitution)
        options = {"event": bounce, "method": jf.Adaptive(p["rtol"], max_panels=512)}
        sol = jf.solve_ivp(falling, 1, (0, 2 * rest), jnp.array([floor + 1, 0]), **options)
        status = jnp.where(sol.status == jf.Status.EVENTS_PILE_UP, 0, sol.status)
        # A success has fallen through the floor, and counts as a wrong one.
        return status, jnp.where(sol.success, jnp.inf, sol(0.9 * rest * PLACES)[:, 0])

    p["floor"], p["restitution"] = np.round(p["offset"] ** 0.5) - 1, 0.8 * p["u"] ** 3
    restitution = p["restitution"][:, None]
    t = 0.9 * (1 + restitution) / (1 - restitution) * PLACES
    return solve, p["floor"][:, None] + height(t, 1.0, restitution), np.ones_like(p["u"])


def run(kind, behaviour, count, seed, method="Adaptive"):
    """Each problem's status, its true error in tolerances, and whether it can be resolved."""
    rng = np.random.default_rng([seed, *map(ord, kind + behaviour)])
    p = dict(zip("uvw", rng.random((3, count)), strict=True))
    p |= {
        "alpha": np.minimum(rng.uniform(0.5, 1.2, count), 1),
        "rtol": 10 ** -rng.uniform(3, 11, count),
    }
    p["offset"] = np.round(10 ** rng.uniform(0, 12, count))
    solve, y, amplification = globals()[behaviour](p)
    status, values = map(np.asarray, jf.sweep(solve, p, chunk_size=1))
    y = np.asarray(y)
    error = np.where(np.isnan(y), 0, abs(values - y)).max(axis=1) / np.nanmax(abs(y), axis=1)
    resolvable = 1000 * EPS * amplification < p["rtol"]
    return p | {"status": status, "error": error / p["rtol"], "resolvable": resolvable}
