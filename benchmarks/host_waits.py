"""Count the loop trips of a solve on the GPU path, and how often the host must wait for the device.

It waits at each test of a loop whose length depends on the data, and at each branch. Here all loops
and branches report to the host while the GPU's code runs on the CPU, so no GPU is needed.
"""

import collections
import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax

import jaxfrac as jf
from jaxfrac._support import linalg


def paper(t, y):
    return jnp.sin(1.3 * t * y) / (t + 5) ** 0.65


def stiff(t, y):
    return 1e6 * (1 - 0.15 * t + 0.1 * t**2 - y) * (1 + y**2)


def shot(f):
    return jf.solve_ivp(f, 1.55, (0, 2.9), 1, -0.15, method=jf.BDF2(2320))


def whole(method, rule=None):
    return jf.solve_bvp(paper, 1.55, (0, 2.9), (1, 1.145), method=method, shooting=rule)


def layered(method):
    return jf.solve_bvp(lambda t, y: 3e3 * y, 1.2, (0, 1), (1, 1.145), method=method)


SOLVES = {
    "one shot, BDF2(2320)": lambda: shot(paper),
    "one stiff shot, BDF2(2320)": lambda: shot(stiff),
    "whole solve, Collocation()": lambda: whole(jf.Collocation()),
    "whole solve, Spectral(1e-10)": lambda: whole(jf.Spectral(1e-10)),
    "whole solve, Adaptive(1e-10) by Secant": lambda: whole(jf.Adaptive(1e-10), jf.Secant()),
    "layered solve, Spectral(adapt=True)": lambda: layered(jf.Spectral(1e-10, adapt=True)),
}
# The position of each one's body, and what is counted for each trip and for each call.
LOOPS = {
    "scan": (0, ["trips"], []),
    "map": (0, ["trips"], []),
    "fori_loop": (2, ["trips"], []),
    "while_loop": (1, ["trips", "waits"], ["waits"]),
    "cond": (1, [], ["waits"]),
}


def count(solve):
    counts = collections.Counter()

    def counted(loop, position, each_trip, each_call):
        def run(*arguments, **options):
            traced_bound = position == 2 and isinstance(arguments[1], jax.core.Tracer)

            def body(*carry):
                jax.debug.callback(lambda: counts.update(each_trip + ["waits"] * traced_bound))
                return arguments[position](*carry)

            jax.debug.callback(lambda: counts.update(each_call + ["waits"] * traced_bound))
            return loop(*arguments[:position], body, *arguments[position + 1 :], **options)

        return run

    with contextlib.ExitStack() as stack:
        for name, how in LOOPS.items():
            stack.enter_context(mock.patch.object(lax, name, counted(getattr(lax, name), *how)))
        stack.enter_context(
            mock.patch.object(linalg, "by_platform", lambda *x, cpu, other: other(*x))
        )
        jax.clear_caches()  # programs with the counters and without must not mix
        stack.callback(jax.clear_caches)
        solve().check()
        jax.effects_barrier()
    return counts


if __name__ == "__main__":
    from common import print_machine

    print_machine()
    for name, solve in SOLVES.items():
        print(f"{name:<42}{dict(count(solve))}")
