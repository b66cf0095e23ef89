"""The shooting rules on the paper's problem and on an easy and a hard family."""

import hard_family
import jax
import matplotlib.pyplot as plt
import numpy as np
from common import IMAGES, POINT, bvp, print_machine, race, seconds

import jaxfrac as jf

RULES = jf.Secant(), jf.Newton(), jf.GlobalNewton()
BARE = jf.Secant(safeguards=False), jf.Newton(safeguards=False)
COUNT = 256


def easy(method):
    return lambda rule, point: bvp(*point, method=method, shooting=rule)


def hard(method):
    def solve(rule, p):
        options = {"args": (p,), "method": method, "shooting": rule, "tol": 1e-8}
        return jf.solve_bvp(hard_family.f, p["alpha"], (0, 1), (p["b0"], p["b1"]), **options)

    return solve


def with_no_shots(title, solve, problems):
    """`Spectral` takes no rule, so `compare_rules` cannot time it."""

    def member(p):
        sol = solve(None, p)
        return sol.success, sol.shots

    one, some = jax.jit(member), [jax.tree.map(lambda x, k=k: x[k], problems) for k in range(8)]
    first = seconds(lambda: one(some[0]))
    times = race(
        {"alone": lambda: [one(p) for p in some], "all": lambda: jf.sweep(member, problems)}
    )
    success, steps = jf.sweep(member, problems)
    alone, in_batch, steps = 1e3 * times["alone"] / 8, 1e3 * times["all"] / COUNT, steps[success]
    print(f"\n{title}: {COUNT - len(steps)} failed, {steps.mean():.1f} steps, most {steps.max()}")
    print(f"{alone:.2f} ms alone, {in_batch:.2f} in a batch, first call {first:.1f} s")


print_machine()
family = np.random.default_rng(0).uniform(
    [1.1, 2.9, 1, 0.5, 0.5], [1.9, 2.9, 1, 1.5, 1.3], (COUNT, 5)
)
CASES = {
    "the paper's problem, BDF2(1024)": (easy(jf.BDF2()), np.tile(POINT, (COUNT, 1)), RULES[:2]),
    "easy family, BDF2(1024)": (easy(jf.BDF2()), family, RULES[:2]),
    "easy family, Collocation()": (easy(jf.Collocation()), family, RULES),
    "hard family, Collocation(16)": (hard(jf.Collocation(16)), hard_family.draw(COUNT), RULES),
    "hard family, BDF2(1024)": (hard(jf.BDF2()), hard_family.draw(COUNT), RULES[:2] + BARE),
}
figure, rows = plt.subplots(3, 3, figsize=(10, 8.5), layout="constrained")
for k, (title, (solve, problems, rules)) in enumerate(CASES.items()):
    found = jf.compare_rules(solve, problems, rules=rules)
    print(f"\n{title}\n{found}", flush=True)
    rows_of = {name: found.problems["rule"] == name for name in found.figures}
    for name, own in rows_of.items():
        print(
            f"{name}: a safeguard acted on {(found.problems['overruled'][own] > 0).sum()} problems"
        )
    if 0 < k < 4:
        jf.plot.comparison(found, rows[k - 1])[1].set_title(title)
figure.savefig(IMAGES / "secant_or_newton.png")
with_no_shots("easy family, Spectral(1e-10)", easy(jf.Spectral(1e-10)), family)
with_no_shots("hard family, Spectral(1e-6)", hard(jf.Spectral(1e-6)), hard_family.draw(COUNT))
