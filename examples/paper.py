"""Table 1 and Figure 1 of K. Diethelm, arXiv 2402.03487."""

import argparse

import jax
import jax.numpy as jnp

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=6, help="rows of the table")
parser.add_argument("--figure-steps", type=int, default=5384, help="the paper used 5384000")
options = parser.parse_args()

# 1 / step, tol, and the error that the paper prints.
TABLE = [
    (100, 1e-4, 1.15e-5),
    (100, 1e-8, 1.25e-7),
    (200, 1e-8, 2.91e-8),
    (400, 1e-8, 4.95e-9),
    (400, 1e-10, 6.76e-9),
    (800, 1e-10, 7.24e-10),
]


def f(t, y):
    return jnp.sin(1.3 * t * y) / (t + 5) ** 0.65


def solve(method, tol):
    return jf.solve_bvp(f, 1.55, (0, 2.9), (1, 1.145), method=method, tol=tol)


reference = solve(jf.Collocation(), 1e-13)
print("step   tol    shots  paper's error  error     at a tenth of the step")
for per_unit, tol, printed in TABLE[: options.rows]:
    sols = [solve(jf.BDF2(round(2.9 * per_unit) * finer), tol) for finer in (1, 10)]
    errors = "  ".join(f"{abs(sol.y - reference(sol.t)).max():.2e}" for sol in sols)
    print(f"1/{per_unit}  {tol:.0e}  {sols[0].shots}      {printed:.2e}       {errors}")

ax = None
for slope in (-0.15, -0.3):
    sol = jf.solve_ivp(f, 1.55, (0, 5.384), 1, slope, method=jf.BDF2(options.figure_steps))
    ax = jf.plot.solution(sol, ax, label=f"y'(0) = {slope}")
    print(f"y'(0) = {slope}: y(5.384) = {sol.y[-1]:.8f}")
ax.set_title("Two solutions that meet again at t = 5.384")
ax.figure.savefig("paper.png")
