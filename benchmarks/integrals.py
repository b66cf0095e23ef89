"""Abel's equation against the package voles, and what a longer span costs a Volterra equation."""

import itertools

import jax
import numpy as np
import voles
from common import in_new_process, print_machine, race, report, seconds
from scipy import special

import jaxfrac as jf

ERROR = 1e-8
TIMES = np.linspace(0.005, 1, 200)  # voles is off by 1e-6 at 1e-12, on any mesh
EXACT = special.erfcx(np.sqrt(np.pi * TIMES))
LONG = """
def solve():  # y = cos t
    memory = jf.Volterra(lambda t, s, y: jnp.exp(s - t) * y)
    f = lambda t, y, past: past + (jnp.exp(-t) - 3 * jnp.sin(t) + 3 * jnp.cos(t)) / 2 - 2 * y
    return jf.solve_ivp(f, 1, (0, {end}), 1.0, integrals=(memory,)).check()
sol = solve()
print(race({{0: solve}}, 3)[0], sol.panels, abs(np.asarray(sol.y) - np.cos(sol.t)).max())
"""


def by_jaxfrac(rate=np.sqrt(np.pi)):  # noqa: B008
    past = jf.Volterra(lambda t, s, y: y, 0.5)
    return jf.solve_ivp(lambda t, y, u: 1 - rate * u, 0, (0, 1), 1.0, integrals=(past,))


def by_voles(intervals, nodes):
    return voles.function_solve_VIE_2(
        kernel=lambda lag: -(lag**-0.5),
        g=lambda t: 1.0,
        mesh_breakpoints=voles.optimal_graded_mesh(alpha=0.5, T=1.0, M=intervals, order=nodes),
        coll_nodes=voles.radau_iia_nodes(nodes),
        kernel_singularity={0.0: 0.5},
        return_function=True,
        show_warnings=False,
    )[1]


def quickest_of_voles():
    """Of the settings that reach the error."""
    found = {}
    for nodes in 3, 4, 5:  # it has no more
        for intervals in itertools.takewhile(
            lambda x: x < 400, (int(8 * 1.3**k) for k in range(99))
        ):
            if abs(by_voles(intervals, nodes)(TIMES) - EXACT).max() <= ERROR:
                found[intervals, nodes] = seconds(lambda: by_voles(intervals, nodes))  # noqa: B023
                break
    return min(found, key=found.get)


print_machine()
report("ours, the first call (s)", seconds(lambda: by_jaxfrac().y))
settings = quickest_of_voles()
compiled = jax.jit(by_jaxfrac)
times = race(
    {
        "voles": lambda: by_voles(*settings),
        "plain": by_jaxfrac,
        "jit": lambda: compiled(np.sqrt(np.pi)),
    }
)
report("Abel: our error", abs(by_jaxfrac()(TIMES) - EXACT).max())
report(f"voles, with {settings[0]} intervals of {settings[1]} nodes (s)", times["voles"])
for name in "plain", "jit":
    report(f"ours, {name} (s)", times[name], f"{times['voles'] / times[name]:.1f} times faster")

for end in 10, 100, 1000:
    time, panels, error, peak = in_new_process(LONG.format(end=end))
    report(f"span {end} (s)", time, f"{panels:.0f} panels, error {error:.0e}, {peak:.2f} GB")
