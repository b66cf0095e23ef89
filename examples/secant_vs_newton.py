"""Proportional secting against Newton's method on a family of problems, in shots and in time."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--problems", type=int, default=512)
parser.add_argument("--steps", type=int, default=1024)
options = parser.parse_args()


def f(t, y, c):
    return jnp.sin(c * t * y) / (t + 5) ** 0.65


def solve(rule, alpha, b1, c):
    settings = {"method": jf.BDF2(options.steps), "shooting": rule, "tol": 1e-10}
    return jf.solve_bvp(f, alpha, (0, 2.9), (1, b1), args=(c,), **settings)


family = np.random.default_rng(0).uniform([1.1, 0.5, 0.5], [1.9, 1.5, 1.3], (options.problems, 3))
found = jf.compare_rules(solve, *family.T)
print(found)
jf.plot.comparison(found)[0].figure.savefig("secant_vs_newton.png")
