"""Is the derivative of a success accurate? Seeded problems with exact sensitivities say.

    D^alpha y = rate * (y - level) + amount * (t / unit)^power + jump * (t >= onset)

Each is differentiated in all of `INPUTS` at once, half of them in each mode. Half start at the
equilibrium y = level, and there, as in half of the others, the two amplitudes are zero.
"""

import argparse
import collections

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gamma

import jaxfrac as jf

INPUTS = "alpha", "span", "rate", "level", "y0", "other", "amount", "jump"
METHODS = common.METHODS | {
    "Adaptive": lambda rtol: jf.Adaptive(rtol, max_panels=256),
    "Spectral with room": lambda rtol: jf.Spectral(rtol, panels=16),
}
# As parts of the span. Each place costs reverse mode a backward solve.
PLACES = {
    "forward": np.r_[1e-6, 1e-3, np.linspace(0.02, 0.98, 13)],
    "reverse": np.array([0.04, 0.83]),
}
DENSE = np.r_[np.geomspace(1e-6, 1e-2, 12), np.linspace(0.02, 1, 99)]


def draw(kind, count, seed):
    rng = np.random.default_rng([seed, len(kind)])

    def spread(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    alpha = rng.uniform(0.5 if kind == "initial" else 1.1, 2, count)
    growing = rng.random(count) < 0.25
    rate = np.where(growing, spread(0.1, 8) ** alpha, -(spread(0.3, 100) ** alpha))
    span, size, at_rest = spread(0.1, 100), spread(1e-3, 1e3), rng.random(count) < 0.5
    level = size * rng.uniform(-1, 1, count) * (rng.random(count) < 0.5)
    y0, other = size * rng.uniform(-1, 1, (2, count)) * ~at_rest
    forced = ~at_rest & (rng.random(count) < 0.5)
    amount, jump = size * rng.uniform(-1, 1, (2, count)) * forced / span**alpha
    return {
        "alpha": alpha,
        "span": span,
        "rate": rate / span**alpha,
        "level": level,
        "y0": level + y0,
        # y'(0), or y at the end
        "other": other / span * (alpha > 1) if kind == "initial" else level + other,
        "amount": amount,
        "jump": jump,
        "unit": span,
        "power": spread(0.3, 15),
        "onset": span * rng.uniform(0.1, 0.75, count),
        "rtol": 10.0 ** -rng.uniform(4, 10, count),
    }


def f(t, y, p):
    forcing = p["amount"] * (t / p["unit"]) ** p["power"] + p["jump"] * (t >= p["onset"])
    return p["rate"] * (y - p["level"]) + forcing


def exact(kind, p, places):
    alpha, power, t = p["alpha"], p["power"], jnp.append(places, 1) * p["span"]

    def response(t, beta):
        return jf.mittag_leffler(p["rate"] * t**alpha, alpha, beta)

    since = jnp.where(t > p["onset"], t - p["onset"], p["span"])
    y = p["level"] + (p["y0"] - p["level"]) * response(t, 1)
    forced = gamma(power + 1) * (t / p["unit"]) ** power * t**alpha
    y += p["amount"] * forced * response(t, alpha + power + 1)
    y += p["jump"] * jnp.where(t > p["onset"], since**alpha * response(since, alpha + 1), 0)
    odd = t * response(t, 2)
    slope = p["other"] * (alpha > 1) if kind == "initial" else (p["other"] - y[-1]) / odd[-1]
    return (y + slope * odd)[:-1]


def solved(kind, method, p, places):
    options = {"args": (p,), "method": METHODS[method](p["rtol"])}
    problem = f, p["alpha"], (0, p["span"])
    if kind == "initial":
        sol = jf.solve_ivp(*problem, p["y0"], p["other"], **options)
    else:
        sol = jf.solve_bvp(*problem, (p["y0"], p["other"]), **options)
    return sol(places * p["span"]), sol.status


def run(kind, mode, count, seed, method="Adaptive", dense=DENSE):
    """The status of each problem, and its worst error over 100 rtol times that derivative.

    A derivative's size is taken at the `dense` places. With fewer it can only be smaller.
    """
    p = draw(kind, count, seed)
    order = np.argsort(abs(p["rate"]) ** (1 / p["alpha"]) * p["span"])  # like with like in a chunk
    p, places = {name: values[order] for name, values in p.items()}, PLACES[mode]

    def in_inputs(function, p, transform, **options):
        # Spectral cannot resolve a jump, not even one of height zero.
        names = INPUTS[: None if method == "Adaptive" else -1]
        return transform(lambda moved: function(p | moved), **options)({k: p[k] for k in names})

    def truth(p):
        return in_inputs(lambda p: exact(kind, p, np.r_[places, dense]), p, jax.jacfwd)

    def found(p):
        transform = jax.jacfwd if mode == "forward" else jax.jacrev
        return in_inputs(lambda p: solved(kind, method, p, places), p, transform, has_aux=True)

    p["jump"] = p["jump"] * (method == "Adaptive")
    expected, (slopes, status) = jf.sweep(truth, p), jf.sweep(found, p, chunk_size=8)
    disturbed, errors = jf.sweep(truth, p | {"y0": p["y0"] * (1 + 1e-13)}), []
    for name, slope in slopes.items():
        error = abs(np.asarray(slope - expected[name][:, : len(places)])).max(axis=1)
        allowed = 100 * p["rtol"] * abs(np.asarray(expected[name])).max(axis=1)
        # A derivative that vanishes is allowed the rounding of y, and what that of y0 would make of
        # the exact one. Near a resonance that is millions of times as much.
        rounding = 1e-12 * (abs(p["level"]) + abs(p["y0"])) / (abs(p[name]) + (p[name] == 0))
        rounding = (rounding + abs(np.asarray(disturbed[name])).max(axis=1)) * (allowed == 0)
        errors.append(np.where(error == 0, 0, error / (allowed + rounding + 1e-300)))
    return p | {
        "status": np.asarray(status),
        "error": np.max(errors, axis=0),
        "each": np.array(errors),
    }


def row(label, found, solvable):
    status, error = found["status"], found["error"][solvable & (found["status"] == 0)]
    failures = collections.Counter(jf.Status(int(s)).name for s in status[status != 0])
    print(
        f"{label:<20}{solvable.sum():>8}{100 * len(error) / solvable.sum():>20.2f}"
        f"{100 * (error <= 1).mean():>12.2f}{error.max():>9.2f}  {dict(failures)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1, help="the solvers were tuned on seed 0")
    parser.add_argument("--method", choices=METHODS, default="Adaptive")
    options = parser.parse_args()
    common.print_machine()
    print(f"{'':<20}{'solved':>8}{'% of those succeed':>20}{'% within 1':>12}{'worst':>9}")
    for number, mode in enumerate(PLACES):
        for kind in "initial", "boundary":
            problems = kind, mode, options.problems // 4, 2 * options.seed + number
            found = run(*problems, options.method)
            # This status marks those that succeed when they are not differentiated.
            solvable = np.isin(found["status"], [0, jf.Status.ROUGH_DERIVATIVE])
            row(f"{kind}, {mode}", found, solvable)
            if options.method == "Spectral":
                row("  on 16 panels", run(*problems, "Spectral with room"), solvable)
            jax.clear_caches()
