"""The paper's problem at 2,320 steps: against pycaputo, against the floor, and in batches."""

import jax
import numpy as np
from common import (
    STEPS,
    bvp,
    f,
    in_new_process,
    ivp,
    print_machine,
    pycaputo_bvp,
    race,
    report,
    right_ends,
)

import jaxfrac as jf


def shared_order(b1):
    sol = bvp(b1=b1)
    return sol.dy0, sol.shots


def own_order(alpha, b1):
    sol = bvp(alpha, b1=b1)
    return sol.dy0, sol.shots


print_machine()
ends, orders = right_ends(1024), np.linspace(1.5, 1.6, 1024)
batch = jax.jit(jax.vmap(shared_order))
mixed = jax.jit(jax.vmap(own_order))
shots = jax.jit(jax.vmap(lambda slope: ivp(slope).y[-1]))
t, y = np.linspace(0, 2.9, STEPS + 1), jax.device_put(np.ones((64, STEPS + 1)))
evaluate = jax.jit(lambda y: f(t, y, 1.3))
slopes, counts = batch(ends)
assert abs(pycaputo_bvp() - bvp().y).max() < 1e-6

time = race(
    {
        "pycaputo": pycaputo_bvp,
        "one": bvp,
        "vmap": lambda: batch(ends),
        "sweep": lambda: jf.sweep(shared_order, right_ends(4096)),
        "orders": lambda: mixed(orders, ends),
        "shots": lambda: shots(slopes),
        "f": lambda: evaluate(y),
    }
)
report("pycaputo, one problem (ms)", 1e3 * time["pycaputo"])
report("one problem (ms)", 1e3 * time["one"])
report("sweep of 4,096, each problem (ms)", 1e3 * time["sweep"] / 4096)
report("speed-up: one problem", time["pycaputo"] / time["one"], ">= 150")
report("speed-up: vmap of 1,024", time["pycaputo"] / time["vmap"] * 1024, ">= 600")
report("speed-up: sweep of 4,096", time["pycaputo"] / time["sweep"] * 4096, ">= 1500 / 2500")
floor = time["f"] / 64 * counts.mean()
report("sweep over the floor of one f for each step", time["sweep"] / 4096 / floor, "aim 3")
report("batch over slowest member's shots", time["vmap"] / time["shots"] / counts.max(), "<= 1.3")
report("an order for each member over a shared one", time["orders"] / time["vmap"], "<= 2")
first_calls = [in_new_process("print(seconds(bvp))")[0] for _ in range(3)]
report("first call (s)", np.median(first_calls), "<= 4")
