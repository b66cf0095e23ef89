"""Time and memory must be linear in the panels, in a march and in Newton's method."""

import jax
from common import print_machine, race, report

import jaxfrac as jf


def oscillation(end):
    method = jf.Adaptive(1e-10, max_panels=2048)
    return jf.solve_ivp(lambda t, y: jax.numpy.cos(t) - y, 1.8, (0, end), 1, 0, method=method)


def delayed(end):
    def f(t, y, earlier):
        return 1.8 * y * (1 - earlier)

    return jf.solve_ivp(f, 0.9, (0, end), 0.5, delays=(1,), method=jf.Adaptive(1e-8))


def layer(panels):
    options = {"method": jf.Collocation(panels, graded=0), "shooting": jf.GlobalNewton()}
    return jax.jit(lambda k: jf.solve_bvp(lambda t, y: k * y, 2, (0, 1), (1, 2), **options))


print_machine()
short, long = (oscillation(end).check() for end in (500, 5000))
time = race({end: lambda end=end: oscillation(end) for end in (500, 5000)})
report(
    f"ten times the span ({short.panels} and {long.panels} panels)", time[5000] / time[500], "<= 12"
)
short, long = (delayed(end).check() for end in (50, 500))
time = race({end: lambda end=end: delayed(end) for end in (50, 500)})
report(f"the same with a delay ({short.panels} and {long.panels})", time[500] / time[50], "<= 15")

programs = {panels: layer(panels).lower(1e4).compile() for panels in (100, 1000)}
time = race({panels: lambda run=run: run(1e4) for panels, run in programs.items()})
each = [time[panels] / run(1e4).check().shots for panels, run in programs.items()]
memory = [run.memory_analysis().temp_size_in_bytes for run in programs.values()]
report("GlobalNewton, ten times the panels: time for each iteration", each[1] / each[0], "<= 15")
report("  scratch memory", memory[1] / memory[0], "<= 15")
