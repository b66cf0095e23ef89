"""Long grids, large batches and large systems, in time and in memory."""

import jax
import jax.numpy as jnp
import numpy as np
from common import in_new_process, ivp, print_machine, race, report

import jaxfrac as jf

print_machine()
time = race({n: lambda n=n: ivp(steps=2**n) for n in (14, 20)}, rounds=3)
report("time for each step, 2^20 over 2^14", time[20] / time[14] / 2**6, "<= 3")
report("error of y(2.9) at 2^20 steps", abs(ivp(steps=2**20).y[-1] - 1.145), "<= 1e-10")

miss, memory = in_new_process("print(ivp(-0.15, 5_384_000, 5.384).check().y[-1] - 0.38683394)")
assert abs(miss) < 1e-8
report("Figure 1 at 5,384,000 steps (GB)", memory, "< 2")

# The smaller sweep runs before and after, to bracket the state of the machine.
_, before, million, after, memory = in_new_process("""
def solve(b1):
    sol = bvp(b1=b1, method=jf.BDF2(256))
    return sol.dy0, sol.status
for count in (1000, 10**5, 10**6, 10**5):
    print(seconds(lambda: jf.sweep(solve, right_ends(count))) / count)
""")
report("a million problems of 256 steps (s)", 1e6 * million)
report("  peak memory (GB)", memory, "< 2")
report("  cost of each over that for 100,000", 2 * million / (before + after), "0.8 to 1.2")


def ring(t, y, coupling):
    return coupling * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) + jnp.sin(t * y)


def system(coupling):
    ends = np.cos(np.linspace(0, 2 * np.pi, 100, endpoint=False)), 1
    sol = jf.solve_bvp(ring, 1.55, (0, 1), ends, args=(coupling,), method=jf.BDF2(256))
    return (sol.dy0**2).sum(), sol


solve, gradient = jax.jit(system), jax.jit(jax.grad(system, has_aux=True))
solve(0.5)[1].check()
difference = (solve(0.5 + 1e-4)[0] - solve(0.5 - 1e-4)[0]) / 2e-4
assert abs(gradient(0.5)[0] / difference - 1) < 1e-6
time = race({"solve": lambda: solve(0.5), "gradient": lambda: gradient(0.5)}, rounds=3)
report("100 components, 256 steps: solve (s)", time["solve"])
report("  value and gradient (s)", time["gradient"])
