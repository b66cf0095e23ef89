"""Seeded Dirichlet problems on [0, span] that may have several solutions.

D^alpha y = sin(k t y) / (t + 5)^0.65,  -k exp(y),  -k sin(y),  k (y^3 - y)  or  -k y^3

Run it to count those for which `Adaptive` finds the same solution as it does at a commit.
"""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

# For each: f, and the ranges of k, the span and the two boundary values.
FAMILIES = {
    "paper": (lambda t, y, k: jnp.sin(k * t * y) / (t + 5) ** 0.65, (1, 1.6), (3, 8), (0.2, 1.5)),
    "Bratu": (lambda t, y, k: -k * jnp.exp(y), (0.2, 2.5), (1, 1), (-0.5, 0.5)),
    "pendulum": (lambda t, y, k: -k * jnp.sin(y), (3, 40), (1, 1), (-4, 4)),
    "double well": (lambda t, y, k: k * (y**3 - y), (3, 40), (1, 1), (-1, 1)),
    "spring": (lambda t, y, k: -k * y**3, (0.5, 10), (1, 1), (-1.5, 1.5)),
}


def draw(count, seed):
    """`count` problems of each family."""
    rng = np.random.default_rng(seed)
    rows = [
        np.c_[np.full(count, n), *(rng.uniform(*x, count) for x in [(1.3, 2), k, span, ends, ends])]
        for n, (_, k, span, ends) in enumerate(FAMILIES.values())
    ]
    return np.vstack(rows)


def f(t, y, family, k):
    return jax.lax.switch(family.astype(int), [x[0] for x in FAMILIES.values()], t, y, k)


def solve(p, method, **options):
    family, alpha, k, span, *ends = p
    return jf.solve_bvp(f, alpha, (0, span), ends, args=(family, k), method=method, **options)


def slopes():
    """y'(0) of 1,000 problems, or NaN after a failure."""

    def slope(p):
        sol = solve(p, jf.Adaptive(1e-6))
        return jnp.where(sol.success, sol.dy0, jnp.nan)

    return jf.sweep(slope, draw(200, seed=1), chunk_size=10).tolist()


if __name__ == "__main__":
    from against_commit import ROOT, checked_out, measure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--here", help="solve in this process")
    options = parser.parse_args()
    if options.here:
        print(json.dumps(slopes()))
    else:
        with checked_out(options.commit) as folder:
            old, new = (np.array(measure(x, "slopes", __file__)) for x in (folder, ROOT))
        print(f"solved: {np.isfinite(old).sum()} then, {np.isfinite(new).sum()} now")
        is_solved = np.isfinite(old)
        is_same = abs(new - old) <= 1e-4 * (1 + abs(old))
        print(f"of the first, the same solution: {is_same.sum()}", end="")
        print(f", another: {(is_solved & np.isfinite(new) & ~is_same).sum()}", end="")
        print(f", none: {(is_solved & np.isnan(new)).sum()}")
