"""Cash's 48 cases with no guess: `Adaptive(rtol=1e-8)` beside SciPy's `solve_bvp` at tol=1e-6."""

import cash
import jax
import numpy as np
from common import print_machine, report, seconds

import jaxfrac as jf


def is_right(values, exact):
    return abs(values - exact).max() <= 1e-6 * max(1, abs(exact).max())


print_machine()
rows = []
for number, e in cash.CASES:
    jobs = [lambda n=number, e=e, way=way: way(n, e) for way in (cash.by_jaxfrac, cash.by_scipy)]
    ours, theirs = (job() for job in jobs)
    t = np.union1d(np.linspace(*cash.PROBLEMS[number].span, 1001), np.asarray(ours.t)[::4])
    t = t[np.linspace(0, len(t) - 1, 1001).astype(int)]  # one length, so that sol(t) compiles once
    exact = cash.truth(number, e)(t)
    success = np.array([bool(ours.success), theirs.success])
    right = success & [is_right(ours(t), exact), is_right(theirs.sol(t)[0], exact)]
    times = np.median([[seconds(job) for job in jobs] for _ in range(11 if right.all() else 1)], 0)
    rows.append((success, right, times))
    status = jf.Status(int(ours.status)).name
    print(f"{number:>2}, e = {e:<7.2g}{status:<16}{right} {1e3 * times.round(4)} ms", flush=True)
    if e == cash.PROBLEMS[number].parameters[-1]:
        jax.clear_caches()

success, right, times = map(np.array, zip(*rows, strict=True))
for k, name in enumerate(["jaxfrac", "SciPy"]):
    report(f"{name}: right to 1e-6", right[:, k].sum())
    report("  successes that are not", (success & ~right)[:, k].sum())
    report("  median time where both are right (ms)", 1e3 * np.median(times[right.all(axis=1), k]))
# The machine's speed drifts from case to case, which a ratio within each case does not feel.
report("median of jaxfrac's time over SciPy's", np.median(np.divide(*times[right.all(axis=1)].T)))
