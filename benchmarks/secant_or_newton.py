"""The shooting rules on the paper's problem and on an easy and a hard family."""

import hard_family
import matplotlib.pyplot as plt
import numpy as np
from common import IMAGES, POINT, bvp, print_machine

import jaxfrac as jf

RULES = jf.Secant(), jf.Newton(), jf.GlobalNewton()
COUNT = 256


def easy(method):
    return lambda rule, point: bvp(*point, method=method, shooting=rule)


def hard(rule, p):
    options = {"args": (p,), "method": jf.Collocation(16), "shooting": rule, "tol": 1e-8}
    return jf.solve_bvp(hard_family.f, p["alpha"], (0, 1), (p["b0"], p["b1"]), **options)


print_machine()
family = np.random.default_rng(0).uniform(
    [1.1, 2.9, 1, 0.5, 0.5], [1.9, 2.9, 1, 1.5, 1.3], (COUNT, 5)
)
CASES = {
    "the paper's problem, BDF2(1024)": (easy(jf.BDF2()), np.tile(POINT, (COUNT, 1)), RULES[:2]),
    "easy family, BDF2(1024)": (easy(jf.BDF2()), family, RULES[:2]),
    "easy family, Collocation()": (easy(jf.Collocation()), family, RULES),
    "hard family, Collocation(16)": (hard, hard_family.draw(COUNT), RULES),
}
figure, rows = plt.subplots(3, 3, figsize=(10, 8.5), layout="constrained")
for k, (title, (solve, problems, rules)) in enumerate(CASES.items()):
    found = jf.compare_rules(solve, problems, rules=rules)
    print(f"\n{title}\n{found}", flush=True)
    if k:
        jf.plot.comparison(found, rows[k - 1])[1].set_title(title)
figure.savefig(IMAGES / "secant_or_newton.png")
