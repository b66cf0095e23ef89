"""Solve a thousand boundary value problems at once, over the order and the right end value."""

import argparse

import jax
import jax.numpy as jnp

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=32, help="values of each parameter")
parser.add_argument("--plot", metavar="FILE", help="draw the solutions to this file")
options = parser.parse_args()


def f(t, y, c):
    return jnp.sin(c * t * y) / (t + 5) ** 0.65


def solve(alpha, b1):
    return jf.solve_bvp(f, alpha, (0, 2.9), (1.0, b1), args=(1.3,), method=jf.Spectral(1e-8))


b1s, alphas = jnp.meshgrid(
    jnp.linspace(0.5, 1.5, options.side), jnp.linspace(1.1, 1.9, options.side), indexing="ij"
)
sols = jax.vmap(solve)(alphas.ravel(), b1s.ravel())
print(sols.message)
print(f"largest estimated error: {sols.error.max():.0e}")
print(f"y'(0): {sols.dy0.min():.4f} to {sols.dy0.max():.4f}")

if options.plot:
    ax = jf.plot.solution(sols)
    ax.set_title(r"$D^\alpha y = \sin(1.3ty)\,/\,(t+5)^{0.65}$, for $\alpha$ from 1.1 to 1.9")
    ax.figure.set_size_inches(7, 3.4)
    ax.figure.savefig(options.plot)
