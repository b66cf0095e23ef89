"""The Jacobian of y in a coefficient at 30 unequal knots, by `Spectral` and by `Adaptive`.

Each measurement runs in a new process with no cache on disk.
"""

import argparse
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
from against_commit import ROOT, measure
from common import METHODS, print_machine, race

import jaxfrac as jf

KNOTS = np.linspace(0, 1, 30) ** 1.3
TABLE = 4 + 3 * np.sin(7 * KNOTS) + 4 * np.exp(-100 * (KNOTS - 0.6) ** 2)
RTOL = 1e-8


def here(method, rtol):
    def values(table):
        def f(t, y):
            return jnp.interp(t, KNOTS, table) * y

        sol = jf.solve_bvp(f, 1.6, (0, 1), (1, 2), method=METHODS[method](rtol, breaks=KNOTS))
        return sol(np.linspace(0.005, 0.995, 200)), sol.success

    start = time.perf_counter()
    program = jax.jit(jax.jacfwd(values, has_aux=True)).lower(TABLE).compile()
    compiling = time.perf_counter() - start
    jacobian, success = program(TABLE)
    assert success
    return compiling, race({0: lambda: program(TABLE)})[0], jacobian.tolist()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--here", help="measure one thing in this process")
options = parser.parse_args()
if options.here:
    print(json.dumps(here(*json.loads(options.here))))
else:
    print_machine()
    # The tolerance is traced, so the tighter one that makes it a reference compiles no longer.
    rival = measure(ROOT, json.dumps(["Adaptive", RTOL / 100]), __file__)
    ours = measure(ROOT, json.dumps(["Spectral", RTOL]), __file__)
    print(f"compiling: {ours[0]:.1f} s, over {rival[0]:.1f} s: {ours[0] / rival[0]:.2f}")
    print(f"running: {ours[1]:.2f} s, and {rival[1]:.2f} s at the tighter tolerance")
    reference = np.array(rival[2])
    allowance = 100 * RTOL * abs(reference).max(axis=0)
    print(
        f"the worst column is off by {(abs(ours[2] - reference) / allowance).max():.1e} allowances"
    )
