"""Seeded problems with exact answers, for the other kinds of derivative and for variable orders.

They are those of `known_family`, carried over: D^alpha y = rate * y has a Mittag-Leffler solution
under every kind, and a sum of powers has a known derivative of any variable order.
"""

import jax
import jax.numpy as jnp
import known_family
import numpy as np
from jax.scipy.special import gamma, gammainc

import jaxfrac as jf

LINEAR = "decaying", "oscillating", "stiff", "growing"
KINDS = {
    "Hilfer": (*LINEAR, "boundary"),
    "Tempered": (*LINEAR, "forced"),
    "WithRespectTo": LINEAR,
    "Hadamard": ("decaying", "stiff"),
    "variable": ("nonlinear",),
}
SHARES = {"Hilfer": 0.3, "Tempered": 0.25, "WithRespectTo": 0.15, "Hadamard": 0.1, "variable": 0.2}
E = jf.mittag_leffler


def draw(kind, behaviour, count, seed):
    like = {"boundary": ("boundary", "decaying"), "forced": ("initial", "decaying")}
    p = known_family.draw(*like.get(behaviour, ("initial", behaviour)), count, seed)
    rng = np.random.default_rng([seed, *map(ord, kind + behaviour)])
    p["beta"] = np.clip(rng.uniform(-0.3, 1.1, count), 0, 1)
    p["tempering"] = 10 ** rng.uniform(-1, 3.7, count) / p["span"]
    p["exponent"], p["t0"] = rng.uniform(0.3, 3, count), 10 ** rng.uniform(-1, 1, count)
    p["last order"] = np.ceil(p["alpha"]) - rng.uniform(0, 0.9, count)
    p["force"] = 0 * p["y0"]
    if behaviour == "forced":
        p["force"], p["rate"], p["y0"], p["dy0"] = p["y0"], *3 * [0 * p["y0"]]
    if behaviour == "boundary":
        p["y0"] = 0 * p["y0"]
    return p


def order_at(t, p):
    return p["alpha"] + (p["last order"] - p["alpha"]) * jnp.sin(2 * t / p["span"]) ** 2


def relaxation(s, p, y0, dy0, shift=0.0):
    z = p["rate"] * s ** p["alpha"]
    return y0 * E(z, p["alpha"], 1 - shift) + dy0 * s * E(z, p["alpha"], 2 - shift)


def deficit(p):
    return (1 - p["beta"]) * (jnp.ceil(p["alpha"]) - p["alpha"])


def outer_time(kind, s, p):
    """The time at which the variable of the derivative has risen by `s`."""
    if kind == "Hadamard":
        return p["t0"] * jnp.exp(s)
    return s ** (1 / p["exponent"]) if kind == "WithRespectTo" else s


def exact(kind, t, p):
    """y, and the weight under which the tolerance applies."""
    if kind == "variable":
        return known_family.manufactured_solution(t, p), 1.0
    if kind == "Hilfer":
        weight = jnp.where(p["y0"] != 0, (t / p["span"]) ** deficit(p), 1)
        return relaxation(t, p, p["y0"], p["dy0"], deficit(p)) * t ** -deficit(p), weight
    if kind == "Tempered":
        slope, decay = (p["dy0"] + p["tempering"] * p["y0"]) * (p["alpha"] > 1), p["tempering"] * t
        forced = p["force"] * gammainc(p["alpha"], decay) / p["tempering"] ** p["alpha"]
        return jnp.exp(-decay) * relaxation(t, p, p["y0"], slope) + forced, 1.0
    s = jnp.log1p((t - p["t0"]) / p["t0"]) if kind == "Hadamard" else t ** p["exponent"]
    return relaxation(s, p, p["y0"], p["dy0"]), 1.0


def nonlinear(t, y, p):
    alpha, powers = order_at(t, p), p["powers"]
    terms = p["amounts"] * gamma(powers + 1) / gamma(powers + 1 - alpha) / p["span"] ** alpha
    target = known_family.manufactured_solution(t, p)
    return (terms * (t / p["span"]) ** (powers - alpha)).sum() + p["rate"] * jnp.sinh(y - target)


def solve(kind, is_boundary, p, times, y_end):
    options = {"args": (p,), "method": jf.Adaptive(p["rtol"], max_panels=384)}
    span = tuple(outer_time(kind, s, p) for s in (0 * p["span"], p["span"]))
    f, alpha = (lambda t, y, p: p["rate"] * y + p["force"]), p["alpha"]
    if kind == "variable":
        f, alpha = nonlinear, lambda t: order_at(t, p)
    else:
        number = {"Hilfer": [p["beta"]], "Tempered": [p["tempering"]], "Hadamard": []}
        options["kind"] = getattr(jf, kind)(*number.get(kind, [lambda t: t ** p["exponent"]]))
    if is_boundary:
        sol = jf.solve_bvp(f, alpha, span, (0, y_end), **options)
    else:
        sol = jf.solve_ivp(f, alpha, span, p["y0"], p["dy0"], **options)
    return sol.status, sol(times)


def run(kind, behaviour, count, seed, method="Adaptive"):
    """Each problem's status, and its true error in units of its tolerance."""
    p = draw(kind, behaviour, count, seed)
    order = np.argsort(np.log(p["rtol"]) / p["alpha"])
    p = {name: values[order] for name, values in p.items()}
    # Nearer a t0 that is not 0, rounding the time would spoil the exact answer.
    places = known_family.PLACES[(1e-4 if kind == "Hadamard" else 0) < known_family.PLACES]

    def truth(p):
        times = outer_time(kind, places * p["span"], p)
        y, weight = jax.vmap(lambda t: jnp.array(exact(kind, t, p)))(times).T
        return times, y, weight

    times, y, weight = map(np.asarray, jf.sweep(truth, p))
    given = kind, behaviour == "boundary"
    status, found = jf.sweep(lambda *x: solve(*given, *x), p, times, y[:, -1], chunk_size=8)
    shift = np.asarray(deficit(p)) * (kind == "Hilfer")
    at_start = abs(p["y0"]) * p["span"] ** -shift / np.asarray(gamma(1 - shift))
    size = np.maximum(abs(y * weight).max(axis=1), at_start)
    error = abs((np.asarray(found) - y) * weight).max(axis=1) / size
    return p | {"status": np.asarray(status), "error": error / p["rtol"]}
