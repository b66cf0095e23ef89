"""Seeded problems with exact answers, for delays and events.

    D^alpha y = rate * y(t - delay),   with a constant history, has a finite series
    D^alpha y = rate * y(q t)          has a power series in t^alpha
    D^alpha y = force + rate * y,      with kicks or resets, is a sum of Mittag-Leffler functions

A spike's time is found from that sum by bisection. An event's error counts against the mean gap.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jaxfrac as jf

KINDS = {"delay": ("constant", "history jumps", "short", "vanishing"), "event": ("kicks", "spikes")}
SHARES = {"delay": 0.6, "event": 0.4}
PLACES, TERMS, MOST = np.linspace(0.0137, 0.9931, 40), np.arange(200), 12


def draw(kind, behaviour, count, seed):
    rng = np.random.default_rng([seed, *map(ord, kind + behaviour)])
    uniform = rng.uniform
    alpha = uniform(*{"kicks": (0.2, 2), "spikes": (0.4, 1)}.get(behaviour, (0.2, 2)), count)
    span, y0 = 10 ** uniform(-1, 2, count), uniform(0.2, 1, count) * 10 ** uniform(-3, 3, count)
    # Beyond this, the series would lose digits by cancellation.
    rate = rng.choice([-1, 1], count, p=[0.8, 0.2]) * uniform(0.2, 4, count) ** alpha
    delay = 10 ** (uniform(-3, -1.5, count) if behaviour == "short" else uniform(-1.2, 0, count))
    return {
        "alpha": alpha,
        "span": span,
        "rate": (-abs(rate) if behaviour == "spikes" else rate) / span**alpha,
        "y0": y0,
        "history": y0 * (uniform(-2, 2, count) if behaviour == "history jumps" else 1),
        "delay": delay * span,
        "ratio": uniform(0.05, 0.95, count),
        "period": span * uniform(0.1, 0.7, count),
        "level": y0 * uniform(0.25, 0.8, count),  # y0 is then where a neuron would come to rest
        "rtol": 10.0 ** -uniform(3, 11, count),
    }


def term(t, p, k):
    """rate^k t^(k alpha) / Gamma(k alpha + 1), for t > 0."""
    log = k * jnp.log(abs(p["rate"]) * jnp.where(t > 0, t, 1) ** p["alpha"])
    return jnp.where(
        t > 0, (-1) ** (k * (p["rate"] < 0)) * jnp.exp(log - gammaln(k * p["alpha"] + 1)), 0
    )


def relaxed(since, p):
    z = p["rate"] * jnp.where(since > 0, since, 0) ** p["alpha"]
    return jnp.where(since > 0, jf.mittag_leffler(z, p["alpha"]), 0)


def neuron(t, spikes, p):
    return p["y0"] * (1 - relaxed(t, p)) - p["level"] * relaxed(t - spikes, p).sum()


def spike_times(p):
    def next_spike(spikes, k):
        def halve(_, ends):
            middle = ends.mean()
            return ends.at[(neuron(middle, spikes, p) > p["level"]).astype(int)].set(middle)

        last = jnp.where(k > 0, spikes[k - 1], 0)
        time = jax.lax.fori_loop(0, 56, halve, jnp.array([last, 2 * p["span"]])).mean()
        return spikes.at[k].set(time), None

    return jax.lax.scan(next_spike, jnp.full(MOST, 2 * p["span"]), jnp.arange(MOST))[0]


def exact(behaviour, p):
    """y, the times of the events, and the end of the span, which leaves room for them."""
    k, events, end = TERMS, jnp.full(MOST, jnp.inf), p["span"]
    if behaviour in KINDS["event"]:
        events = spike_times(p) if behaviour == "spikes" else p["period"] * np.arange(1, MOST + 1)
        end = jnp.minimum(end, events[-2:].mean())

    def y(t):
        if behaviour == "vanishing":
            return p["y0"] * (term(t, p, k) * p["ratio"] ** (p["alpha"] * k * (k - 1) / 2)).sum()
        if behaviour == "spikes":
            return neuron(t, events, p)
        if behaviour == "kicks":
            return p["y0"] * relaxed(t, p) + p["level"] * relaxed(t - events, p).sum()
        early, late = (term(t - j * p["delay"], p, k + 1).sum() for j in (k, k + 1))
        return p["y0"] + p["history"] * early + (p["y0"] - p["history"]) * late

    return jax.vmap(y)(PLACES * end), jnp.where(events < end, events, jnp.nan), end


def solve(behaviour, p, end):
    y0, options = p["y0"], {"method": jf.Adaptive(p["rtol"], max_panels=384)}

    def f(t, y, *delayed):
        return p["rate"] * ([y, *delayed][-1] - p["y0"] * (behaviour == "spikes"))

    if behaviour == "spikes":
        y0, options["event"] = 0.0, jf.Event(lambda t, y: y - p["level"], 1, lambda t, y: 0.0, MOST)
    elif behaviour == "kicks":
        options["event"] = jf.Event(
            lambda t, y: jnp.sin(np.pi * t / p["period"]), 0, lambda t, y: y + p["level"], MOST
        )
    else:
        delay = (lambda t: (1 - p["ratio"]) * t) if behaviour == "vanishing" else p["delay"]
        options |= {"delays": (delay,), "history": p["history"]}
    sol = jf.solve_ivp(f, p["alpha"], (0, end), y0, 0.0, **options)
    times = jnp.full(MOST, jnp.nan) if sol.events is None else sol.event_times
    return sol.status, sol(PLACES * end), times, abs(sol.y).max()


def run(kind, behaviour, count, seed, method="Adaptive"):
    """Each problem's status, and its true error in units of its tolerance."""
    p = draw(kind, behaviour, count, seed)
    order = np.argsort(np.log(p["rtol"]) / p["alpha"])
    p = {name: values[order] for name, values in p.items()}
    y, events, end = map(np.asarray, jf.sweep(lambda p: exact(behaviour, p), p, chunk_size=64))
    found = jf.sweep(lambda *x: solve(behaviour, *x), p, end, chunk_size=8)
    status, values, times, size = map(np.asarray, found)
    of_times = np.nan_to_num(abs(times - events) / events * np.arange(1, MOST + 1))
    of_times[np.isnan(times) != np.isnan(events)] = np.inf
    error = np.maximum(abs(values - y).max(axis=1) / size, of_times.max(axis=1))
    return p | {"status": status, "error": error / p["rtol"]}
