"""A plate in a viscous fluid, pushed for one second:  y'' + D^1.5 y + y = g(t),  from rest."""

import argparse

import jax
import jax.numpy as jnp

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=30_000)
method = jf.BDF2(parser.parse_args().steps)


def f(t, y, drag):
    return jnp.where(t < 1, 8, 0) - drag - y


# The jump in the force costs an order of accuracy, so ask what the error is.
sol = jf.solve_ivp(f, 2, (0, 30), 0, 0, lower_orders=(1.5,), method=method, estimate_error=True)
print(f"y(10) = {sol(10):.4f}, and the largest error is about {sol.error:.0e}")
jf.plot.solution(sol).figure.savefig("bagley_torvik.png")
