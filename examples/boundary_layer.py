"""A reaction with a layer at each end, and the mesh that `Adaptive` finds for it:

D^1.5 y = 10000 y,   y(0) = 1,   y(1) = 2
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)

sol = jf.solve_bvp(lambda t, y: 1e4 * y, 1.5, (0, 1), (1, 2), method=jf.Adaptive())
print(f"y'(0) = {sol.dy0:.6f}, with an error below {sol.error:.0e} on {sol.panels} panels")

figure, (values, mesh) = plt.subplots(2, sharex=True, layout="constrained")
jf.plot.solution(sol, values).set_xlabel("")
edges = np.asarray(sol.t)[::16]  # each panel holds 16 points
mesh.stairs(np.diff(edges), edges, baseline=None)
mesh.plot(edges[:-1], np.diff(edges), ".", color="C0")
mesh.set(xlabel="t", ylabel="width of the panel", yscale="log")
figure.savefig("boundary_layer.png")
