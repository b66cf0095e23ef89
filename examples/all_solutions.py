"""On a long span the paper's problem has three solutions. Find them and draw the shooting map."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1024)
method = jf.BDF2(parser.parse_args().steps)


def f(t, y):
    return jnp.sin(1.3 * t * y) / (t + 5) ** 0.65


def residual(slope):
    return jf.solve_ivp(f, 1.55, (0, 5.384), 1, slope, method=method).y[-1] - 0.387


slots = jf.find_solutions(f, 1.55, (0, 5.384), (1, 0.387), search=(-1, 1), method=method)
sols = slots[slots.success]
print(f"{len(sols.dy0)} solutions, with y'(0) = {sols.dy0}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
jf.plot.shooting_map(residual, (-0.7, 0.1), sols, left).set_xlabel("y'(0)")
jf.plot.solution(sols, right)
figure.savefig("all_solutions.png")
