"""Convection with a Robin condition:

D^alpha y = 2 y' + 3 y - 1.25,   y(0) - y'(0) / (alpha - 1) = 0.4,   y(1) = 1.7
"""

import jax

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def f(t, y, dy):
    return 2 * dy + 3 * y - 1.25


ax = None
for alpha in (1.3, 1.5, 1.9):
    bc = jf.Robin(1, -1 / (alpha - 1), 0.4), jf.Dirichlet(1.7)
    sol = jf.solve_bvp(f, alpha, (0, 1), bc, lower_orders=(1,), method=jf.Collocation())
    print(f"alpha = {alpha}: y(0) = {sol.y0:.10f} after {sol.shots} shots")
    ax = jf.plot.solution(sol, ax, label=f"alpha = {alpha}")
ax.figure.savefig("convection.png")
