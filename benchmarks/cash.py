"""Sixteen problems of J. Cash's test set, numbered as in the R package bvpSolve.

Each is  e y'' = g(t, y, p, e)  with p = y', and runs at three values of e. The functions take the
array module as `xp`, so that SciPy and jaxfrac solve the same formulas.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import jaxfrac as jf

PI = np.pi
EPSILONS = (1e-2, 1e-3, 1e-4)


class Problem(NamedTuple):
    """`answer` is the solution y(t, e), or else the two boundary values."""

    g: Callable
    span: tuple
    answer: Callable | tuple
    parameters: tuple = EPSILONS


def _wave(xp, t, e):
    return e * PI**2 * xp.cos(PI * t) + PI * t * xp.sin(PI * t)


def _corner(t, e):
    return t * special.erf(t / np.sqrt(2 * e)) + np.sqrt(2 * e / PI) * np.exp(-(t**2) / (2 * e))


def _airy(t, e):
    (ai, _, bi, _), ends = (
        special.airy(t / np.cbrt(e)),
        special.airy(np.array([-1, 1]) / np.cbrt(e)),
    )
    a, b = np.linalg.solve(np.c_[ends[0], ends[2]], np.ones(2))
    return a * ai + b * bi


def _nozzle(xp, t, y, p, e):
    return ((1.2 - 2 * e * t) * y * p - p / y - 2 * t * (1 - 0.2 * y**2) / (1 + t**2)) / (
        (1 + t**2) * y
    )


def _burgers(xp, t, y, p, e):
    return y - y * p


PROBLEMS = {
    1: Problem(
        lambda xp, t, y, p, e: y,
        (0, 1),
        lambda t, e: (np.exp(-t / e**0.5) - np.exp((t - 2) / e**0.5)) / -np.expm1(-2 / e**0.5),
    ),
    2: Problem(
        lambda xp, t, y, p, e: p, (0, 1), lambda t, e: np.expm1((t - 1) / e) / np.expm1(-1 / e)
    ),
    4: Problem(
        lambda xp, t, y, p, e: (1 + e) * y - p,
        (-1, 1),
        lambda t, e: np.exp(t - 1) + np.exp(-(1 + e) * (1 + t) / e),
    ),
    6: Problem(
        lambda xp, t, y, p, e: -t * p - _wave(xp, t, e),
        (-1, 1),
        lambda t, e: (
            np.cos(PI * t) + special.erf(t / (2 * e) ** 0.5) / special.erf((2 * e) ** -0.5)
        ),
    ),
    7: Problem(
        lambda xp, t, y, p, e: y - t * p - xp.cos(PI * t) - _wave(xp, t, e),
        (-1, 1),
        lambda t, e: np.cos(PI * t) + t + _corner(t, e) / _corner(1, e),
    ),
    9: Problem(
        lambda xp, t, y, p, e: -e * (4 * t * p + 2 * y) / (e + t**2),
        (-1, 1),
        lambda t, e: 1 / (e + t**2),
    ),
    13: Problem(
        lambda xp, t, y, p, e: y - (1 + e * PI**2) * xp.cos(PI * t),
        (-1, 1),
        lambda t, e: np.cos(PI * t) + np.exp(-(t + 1) / e**0.5),
    ),
    15: Problem(lambda xp, t, y, p, e: t * y, (-1, 1), _airy),
    19: Problem(
        lambda xp, t, y, p, e: PI / 2 * xp.sin(PI * t / 2) * xp.exp(2 * y) - xp.exp(y) * p,
        (0, 1),
        (0, 0),
    ),
    20: Problem(
        lambda xp, t, y, p, e: 1 - p**2,
        (0, 1),
        lambda t, e: 1 + e * (np.logaddexp((t - 0.745) / e, (0.745 - t) / e) - np.log(2)),
    ),
    21: Problem(
        lambda xp, t, y, p, e: y + y**2 - xp.exp(-2 * t / e**0.5),
        (0, 1),
        lambda t, e: np.exp(-t / e**0.5),
    ),
    # Troesch's problem, y'' = m sinh(m y), here with e = 1 / m.
    23: Problem(lambda xp, t, y, p, e: xp.sinh(y / e), (0, 1), (0, 1), (1 / 10, 1 / 15, 1 / 20)),
    24: Problem(_nozzle, (0, 1), (0.9129, 0.375)),
    25: Problem(_burgers, (0, 1), (-1 / 3, 1 / 3)),
    27: Problem(_burgers, (0, 1), (1, 1 / 3)),
    30: Problem(_burgers, (0, 1), (-7 / 6, 3 / 2)),
}
CASES = [(number, e) for number, problem in PROBLEMS.items() for e in problem.parameters]


def ends(number, e):
    problem = PROBLEMS[number]
    if callable(problem.answer):
        return tuple(problem.answer(np.array(problem.span, float), e))
    return tuple(map(float, problem.answer))


def by_jaxfrac(number, e, **options):
    problem = PROBLEMS[number]
    return jf.solve_bvp(
        lambda t, y, p, e: problem.g(jnp, t, y, p, e) / e,
        2,
        problem.span,
        ends(number, e),
        args=(e,),
        lower_orders=(1,),
        **{"method": jf.Adaptive(rtol=1e-8), **options},
    )


def by_scipy(number, e, start=None, tol=1e-6, max_nodes=10_000):
    """From a straight line, or from `start`, a pair of times and values."""
    problem, (left, right) = PROBLEMS[number], ends(number, e)
    if start is None:
        t = np.linspace(*problem.span, 11)
        start = t, np.array([np.linspace(left, right, 11), np.full(11, (right - left) / np.ptp(t))])
    with np.errstate(all="ignore"):
        return integrate.solve_bvp(
            lambda t, u: np.array([u[1], problem.g(np, t, *u, e) / e]),
            lambda a, b: np.array([a[0] - left, b[0] - right]),
            *start,
            tol=tol,
            max_nodes=max_nodes,
        )


@functools.cache
def truth(number, e):
    """The solution as a function: the closed form, or SciPy's, with e lowered in small steps."""
    if callable(answer := PROBLEMS[number].answer):
        return lambda t: answer(np.asarray(t), e)
    start = None
    for step in np.geomspace(0.3, e, int(np.log(0.3 / e) / (0.02 if number == 23 else 0.1))):
        result = by_scipy(number, step, start, tol=1e-4, max_nodes=100_000)
        # Thinned, since SciPy only ever adds nodes.
        kept = np.unique(np.linspace(0, len(result.x) - 1, 1500).round().astype(int))
        start = result.x[kept], result.y[:, kept]
    result = by_scipy(number, e, start, tol=1e-6, max_nodes=100_000)
    assert result.rms_residuals.max() < 1e-3
    return lambda t: result.sol(t)[0]
