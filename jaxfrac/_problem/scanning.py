"""Find every root of a residual in one free value, with the shots of any engine."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._results import ShootingSolution
from .._shooting import BestShot, Shot
from .._support.arrays import epsilon, pad_time, select
from .._support.derivatives import constant
from .._support.status import Status, code, succeeded


class Scan(eqx.Module):
    """The range that `find_solutions` samples, and the slots of its result."""

    interval: tuple[Array, Array]
    samples: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)


def scan_for_roots(shooter: Any, scan: Scan, valid: Array, blur: float = 0) -> ShootingSolution:
    """`shooter` is a `Searcher` that can `sample`, `find_root`, and make a `solution` of a root.

    A root may come out beside its bracket by `blur` times the samples' spacing.
    """
    guesses = jnp.linspace(*constant(scan.interval), scan.samples)[:, None]
    slots = scan.slots
    free = jnp.where(valid, jax.vmap(constant(shooter.boundary).to_free)(guesses), jnp.nan)
    shots = shooter.sample(free)

    # A jump at a blow-up uses up a candidate too, so there are more of them than slots.
    candidate, first, second = _brackets(shots)
    candidate = pad_time(candidate, 0, slots)  # there may be fewer samples than slots
    chosen = jnp.argsort(~candidate, stable=True)[: 2 * slots + 4]

    def refine(index: Array) -> BestShot:
        start = shooter.start(first[index], candidate[index])
        return shooter.find_root(dataclasses.replace(start, second=second[index], bracket=True))

    found = jax.vmap(refine)(chosen)
    root = found.best.free[:, 0]
    slack = blur and blur * abs(free[1, 0] - free[0, 0])
    low, high = jnp.sort(jnp.stack([first[chosen, 0], second[chosen, 0]]), axis=0)
    in_bracket = (root >= low - slack) & (root <= high + slack)
    # Two brackets can both accept the sample between them.
    repeated = abs(root - jnp.append(jnp.nan, root[:-1])) <= slack
    keep = succeeded(found.status) & in_bracket & ~repeated
    truncated = (keep.sum() > slots) | (candidate.sum() > len(chosen))

    # After the solutions come the candidates that failed, which keep only their status.
    failed = candidate[chosen] & ~succeeded(found.status)
    ranking = jnp.argsort(jnp.where(keep, 0, jnp.where(failed, 1, 2)), stable=True)
    nothing = jnp.where(shots.usable.any(), code(Status.NO_SOLUTION), shots.status[0])
    # A sample that ran out of panels may hide a root.
    crowded = (shots.status == code(Status.TOO_MANY_PANELS)).any()
    nothing = jnp.where(crowded, code(Status.TOO_MANY_PANELS), nothing)
    nothing = jnp.where(valid, nothing, code(Status.INVALID_INPUT))

    def fill(index: Array) -> ShootingSolution:
        outcome = jax.tree.map(lambda x: x[index], found)
        empty = jax.tree.map(
            lambda x: jnp.full_like(x, jnp.nan if eqx.is_inexact_array(x) else 0), outcome
        )
        empty = empty._replace(status=jnp.where(failed[index], outcome.status, nothing))
        solution = shooter.solution(select(keep[index], outcome, empty))
        return dataclasses.replace(solution, truncated=truncated)

    return jax.vmap(fill)(ranking[:slots])


def _brackets(shots: Shot) -> tuple[Array, Array, Array]:
    """For each sample: whether a root may lie at it or before the next, and the two guesses.

    A failed shot counts with the side on which it escaped, since a root can lie between it and a
    usable neighbour, or even between two failed shots.
    """
    residual = shots.residual[:, 0]
    hit = shots.usable & (abs(residual) <= 4 * epsilon(residual) * shots.residual_scale[:, 0])
    sign = jnp.where(hit, 0, jnp.sign(residual))
    crossing = pad_time(sign[:-1] * sign[1:] < 0, 0, 1)
    following = jnp.concatenate([shots.free[1:], shots.free[-1:]])
    return hit | crossing, shots.free, following
