"""Count the sequential loop trips of one shot on the GPU path, inner iterations included.

Every loop body reports to the host while the GPU's linear algebra runs here, so it needs no GPU.
"""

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


PROBLEMS = {"paper": paper, "stiff": stiff}


@contextlib.contextmanager
def counting(trips):
    def counted(loop, position):
        def run(*arguments, **options):
            def body(*carry):
                jax.debug.callback(lambda: trips.append(1))
                return arguments[position](*carry)

            return loop(*arguments[:position], body, *arguments[position + 1 :], **options)

        return run

    with contextlib.ExitStack() as stack:
        for name, position in [("scan", 0), ("while_loop", 1), ("fori_loop", 2), ("map", 0)]:
            stack.enter_context(mock.patch.object(lax, name, counted(getattr(lax, name), position)))
        stack.enter_context(
            mock.patch.object(linalg, "by_platform", lambda *x, cpu, other: other(*x))
        )
        yield


def count(problem, steps):
    """The trips of an initial value solve, those that compute the weights included."""
    trips = []
    with counting(trips):
        # A new function, so that no program without the counters is reused.
        sol = jf.solve_ivp(
            lambda t, y: PROBLEMS[problem](t, y), 1.55, (0, 2.9), 1, -0.15, method=jf.BDF2(steps)
        )
        sol.check()
    jax.effects_barrier()
    return len(trips)


if __name__ == "__main__":
    from common import STEPS, print_machine, report

    print_machine()
    for problem in PROBLEMS:
        report(
            f"{problem}: loop trips for {STEPS} steps", count(problem, STEPS), f"<= {STEPS // 4}"
        )
