"""Find y(0) from y(20) for  D^0.7 y = sin(t y) / (t + 1)."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)


def f(t, y):
    return jnp.sin(t * y) / (t + 1)


sol = jf.solve_tvp(f, 0.7, (0, 20), 0.83605652857767, method=jf.Collocation(panels=40))
print(f"y(0) = {sol.y0:.10f} after {sol.shots} shots")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
jf.plot.solution(sol, left)
jf.plot.residuals(sol, right)
figure.savefig("terminal_value.png")
