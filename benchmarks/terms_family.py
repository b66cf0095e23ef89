"""Seeded problems with integrals, constraints, delays and variable orders, for `Spectral`.

All but those with a delay are made from their answer, which has singular powers of x = t / T:

    y = c0 + c1 x + c2 x^p + c3 x^q.

The answer with a delay is a finite sum, by the method of steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import METHODS
from jax.scipy.special import erf, gammaln

import jaxfrac as jf

KINDS = {
    "order 0": ("singular", "narrow"),
    "initial": ("singular", "constraint"),
    "boundary": ("narrow", "delay", "variable"),
    "terminal": ("singular",),
}
SHARES = {kind: len(behaviours) / 8 for kind, behaviours in KINDS.items()}
ORDERS = {"order 0": (0, 0), "initial": (0.4, 2), "boundary": (1.05, 2), "terminal": (0.4, 1)}
FRACTIONS = np.r_[0, 1e-9, 1e-5, 1e-2, np.arange(1, 8) / 7.01, 1]
MOST_STEPS = 12


def draw(kind, count, rng):
    def uniform(low, high, *shape):
        return rng.uniform(low, high, (count, *shape))

    alpha = uniform(*ORDERS[kind])
    return {
        "alpha": alpha,
        "length": 10 ** uniform(-1, 1),
        "coefficients": rng.normal(size=(count, 4)) * [1, 1, 0.5, 0.5],
        "powers": np.maximum(alpha, 0.4)[:, None] + uniform(0, 1, 2) * [0.5, 2],
        "rate": uniform(-3, 0.5) * np.where(kind == "initial", 10 ** uniform(0, 1), 1),
        "coupling": uniform(-1, 1),
        "kernel order": uniform(0.3, 2),
        "width": 10 ** uniform(-2.5, -0.5),
        "place": uniform(1 / MOST_STEPS, 0.9),
    }


def monomials(p):
    """The coefficients and powers of the answer. Up to order 1 it has no linear part."""
    powers = jnp.append(jnp.arange(2.0), p["powers"])
    return p["coefficients"].at[1].multiply(p["alpha"] > 1), powers


def power(x, exponent):
    return jnp.where(x > 0, jnp.where(x > 0, x, 1) ** exponent, 0)


def integral_of_powers(x, powers, order):
    """A negative order differentiates."""
    return jnp.exp(gammaln(powers + 1) - gammaln(powers + order + 1)) * power(x, powers + order)


def answer(p, x):
    c, powers = monomials(p)
    return c[0] + c[1:] @ power(x, powers[1:])


def derivative(p, x, order):
    c, powers = monomials(p)
    return c[2:] @ integral_of_powers(x, powers[2:], -order)


def by_steps(p, x):
    """D^alpha y = rate y(x - place), with the history c2, y(0) = c0 and y(1) = c1."""
    alpha, rate, delay = p["alpha"], p["rate"], p["place"]
    start, end, history, _ = p["coefficients"]
    k = jnp.arange(MOST_STEPS + 1)
    factors = jnp.cumprod(jnp.where(k > 0, rate, 1))

    def response(x, beta):
        exponents = k * alpha + beta
        return factors @ (power(x - k * delay, exponents) / jnp.exp(gammaln(exponents + 1)))

    def without_slope(x):
        of_history = rate * history * (response(x, alpha) - response(x - delay, alpha))
        return start * jnp.where(x > 0, response(x, 0), 1) + of_history

    return without_slope(x) + (end - without_slope(1.0)) * response(x, 1) / response(1.0, 1)


def singular(p):
    """A weakly singular integral of y^2."""
    length, order = p["length"], p["kernel order"]
    c, powers = monomials(p)
    term = jf.Volterra(lambda t, s, y: jnp.cos(t / length) * y**2 / length**order, order)

    def exact(x):
        return jnp.cos(x) * c @ integral_of_powers(x, powers + powers[:, None], order) @ c

    return term, exact, 0.1


def narrow(p):
    """One ridge along s = t with a kink, and one at a fixed s. Both weigh 1 + y's error."""
    length, width, place = p["length"], p["width"], p["place"]

    def g(t, s, y):
        along = jnp.exp(-abs(t - s) / length / width) / 2
        across = jnp.exp(-(((s / length - place) / width) ** 2)) / np.sqrt(np.pi)
        return (along + across) / (width * length) * (1 + y - answer(p, s / length))

    def exact(x):
        along = 1 - (jnp.exp(-x / width) + jnp.exp((x - 1) / width)) / 2
        return along + (erf(place / width) + erf((1 - place) / width)) / 2

    return jf.Fredholm(g), exact, 0.2


def solve(kind, behaviour, p, method):
    length = p["length"]
    span = 0, length
    alpha = 0 if kind == "order 0" else p["alpha"]
    c = monomials(p)[0]
    options = {"method": method}

    if behaviour == "delay":
        rate = p["rate"] / length**alpha
        options |= {"delays": (p["place"] * length,), "history": p["coefficients"][2]}
        ends = tuple(p["coefficients"][:2])
        return jf.solve_bvp(lambda t, y, past: rate * past, alpha, span, ends, **options)

    if behaviour == "variable":

        def alpha(t):
            return p["alpha"] - (p["alpha"] - 1.02) * jnp.sin(3 * t / length) ** 2 * p["place"]

        def f(t, y):
            x = t / length
            pull = abs(p["rate"]) * (y**3 - answer(p, x) ** 3)  # rising, so there is one solution
            return (derivative(p, x, alpha(t)) + pull) / length ** alpha(t)

    elif behaviour == "constraint":

        def f(t, state):
            y, z = state
            x = t / length
            exact = answer(p, x)
            rate = derivative(p, x, alpha[0]) + p["rate"] * (z - exact)
            return jnp.stack([rate / length ** alpha[0], y + exact**3 - z**3])

        alpha = [p["alpha"], 0]
        y0, dy0 = jnp.stack([c[0], c[0] + 0.1]), jnp.stack([c[1] / length, 0.0])
        return jf.solve_ivp(f, alpha, span, y0, dy0, **options)

    else:
        term, exact, strength = {"singular": singular, "narrow": narrow}[behaviour](p)
        options["integrals"] = (term,)

        def f(t, y, u):
            x = t / length
            memory = strength * p["coupling"] * (u - exact(x))
            if kind == "order 0":
                return answer(p, x) + 2 * memory
            sign = -1 if kind == "boundary" else 1 / 3 if kind == "terminal" else 1
            pull = sign * p["rate"] * (y - answer(p, x))
            return (derivative(p, x, alpha) + pull + memory) / length**alpha

    if kind == "boundary":
        return jf.solve_bvp(f, alpha, span, (c[0], c.sum()), **options)
    if kind == "terminal":
        return jf.solve_tvp(f, alpha, span, c.sum(), **options)
    return jf.solve_ivp(
        f, alpha, span, c[0], None if kind == "order 0" else c[1] / length, **options
    )


def run(kind, behaviour, count, seed, method="Spectral", gradient=False):
    """Each problem's status, and its true error in tolerances, or that of a gradient in allowances.

    The gradient is in all of a problem's numbers, and is judged along one random direction.
    """
    rng = np.random.default_rng([seed, *map(ord, kind + behaviour)])
    p = draw(kind, count, rng)
    rtol = 10 ** -rng.uniform(3, 10, count)
    direction = {name: x * rng.normal(size=x.shape) for name, x in p.items()}
    formula = by_steps if behaviour == "delay" else answer

    def found(p, rtol, fractions):
        sol = solve(kind, behaviour, p, METHODS[method](rtol))
        values = sol(fractions * p["length"]).reshape(len(fractions), -1)
        return values, (sol.status, abs(sol.y).reshape(len(sol.t), -1).max(axis=0))

    def exact(p):
        return jax.vmap(formula, (None, 0))(p, FRACTIONS)

    def of_value(p, rtol, *_):
        values, (status, sizes) = found(p, rtol, FRACTIONS)
        return status, (abs(values - exact(p)[:, None]) / sizes).max() / rtol

    def of_gradient(p, rtol, direction, index):
        def value(p):
            values, (status, _) = found(p, rtol, jnp.asarray(FRACTIONS)[index, None])
            return values[0, 0], status

        slopes, status = jax.grad(value, has_aux=True)(p)
        slope = sum(jnp.vdot(slopes[name], direction[name]) for name in p)
        truth = jax.jvp(exact, (p,), (direction,))[1]
        return status, abs(slope - truth[index]) / abs(truth).max() / (100 * rtol)

    index = rng.integers(3, len(FRACTIONS) - 1, count)
    judge = of_gradient if gradient else of_value
    status, error = map(np.asarray, jf.sweep(judge, p, rtol, direction, index, chunk_size=1))
    return p | {"rtol": rtol, "status": status, "error": np.where(np.isnan(error), np.inf, error)}
