"""What a gradient costs, in solves."""

import functools

import jax
import jax.numpy as jnp
from common import POINT, bvp, f, in_new_process, print_machine, race, report, right_ends

import jaxfrac as jf


def cost_in_solves(loss, parameters):
    solve, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    time = race({"solve": lambda: solve(parameters), "both": lambda: both(parameters)})
    return time["both"] / time["solve"]


def batch_loss(p, method):
    def slope(b1):
        return bvp(*p[:3], p[3] + b1 - 1.145, p[4], method=method).dy0

    return jax.vmap(slope)(right_ends(256)).sum()


def tabulated_loss(table):
    """The coefficient c(t) is interpolated from a table of parameters."""

    def tabulated(t, y, table):
        return f(t, y, jnp.interp(t, jnp.linspace(0, 2.9, len(table)), table))

    method = jf.BDF2(2320)
    return jf.solve_bvp(tabulated, 1.55, (0, 2.9), (1, 1.145), args=(table,), method=method).dy0


print_machine()
report(
    "value and gradient in 5 inputs, over the solve",
    cost_in_solves(lambda p: bvp(*p).dy0, POINT),
    "<= 3",
)
for method in (jf.BDF2(2320), jf.Collocation()):
    cost = cost_in_solves(functools.partial(batch_loss, method=method), POINT)
    report(f"  for a batch of 256 with {type(method).__name__}", cost, "<= 3")
for count in (10, 10_000):
    report(f"  in {count:,} parameters", cost_in_solves(tabulated_loss, jnp.full(count, 1.3)))

for power in (12, 15, 18):
    first, later, memory = in_new_process(f"""
both = jax.jit(jax.value_and_grad(lambda p: bvp(*p, method=jf.BDF2(2**{power})).dy0))
job = lambda: both(np.array({POINT.tolist()}))
print(seconds(job), race({{"job": job}}, 3)["job"])
""")
    report(f"2^{power} steps: first call (s)", first, "<= 12" * (power == 12))
    report("  microseconds for each step", 1e6 * later / 2**power)
    report("  peak memory (GB)", memory, "< 1")
