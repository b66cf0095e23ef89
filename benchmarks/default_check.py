"""How often `AccuracyWarning` is right, on seeded problems  D^alpha y = rate * y  with y(0) = 1."""

import warnings

import numpy as np

import jaxfrac as jf


def run(count, seed=0):
    """The true error of each success as a part of its size, and whether it warned.

    Every other problem has y(1) = 2, and the rest have y'(0) = 0.
    """
    rng, errors, warned = np.random.default_rng(seed), [], []
    for k in range(count):
        alpha, rate = rng.uniform(1.05, 2), -(10 ** rng.uniform(0, 4))
        problem = lambda t, y, rate=rate: rate * y, alpha, (0, 1)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            sol = jf.solve_ivp(*problem, 1, 0) if k % 2 else jf.solve_bvp(*problem, (1, 2))
        if sol.success:
            t = np.asarray(sol.t)
            even, odd = np.asarray(jf.mittag_leffler(rate * t**alpha, alpha, [[1], [2]]))
            exact = even + (0 if k % 2 else (2 - even[-1]) / odd[-1]) * t * odd
            errors.append(abs(np.asarray(sol.y) - exact).max() / abs(exact).max())
            warned.append(any(x.category is jf.AccuracyWarning for x in seen))
    return np.array(errors), np.array(warned)


if __name__ == "__main__":
    from common import print_machine, report

    print_machine()
    errors, warned = run(1000)
    report("successes", len(errors))
    for label, chosen, target in [
        ("off by 1%", errors > 1e-2, ">= 95"),
        ("right to 1e-5", errors < 1e-5, "<= 1"),
    ]:
        report(f"% that warn of the {chosen.sum()} {label}", 100 * warned[chosen].mean(), target)
    report("largest error with no warning", errors[~warned].max())
    report("smallest error with a warning", errors[warned].min())
