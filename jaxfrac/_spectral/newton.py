"""Newton's method on the `Equations` of one mesh, with inexact steps and backtracking."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._shooting import Record
from .._support.arrays import epsilon, largest, select
from .._support.krylov import krylov
from .._support.loops import repeat_while
from .._support.status import Status, code
from .equations import Equations

# A problem that needs more than these is one for `Adaptive`, and should hear so soon.
_MOST_TURNS, _LEAST_DAMPING, KRYLOV_ITERATIONS = 32, 1 / 100, 40
# A linear solve aims to leave this part of the defect at most. One that leaves half has failed.
_LOOSEST, _FAILED = 0.03, 0.5
_LEAST_SKEW = 16  # roundings
# Of the skew. Even the small share of it that excites a higher resonance must be solved for.
_LEFTOVER = 1 / 32
# The solve that measures a resonance leaves this part. A third mode can have a share of only 0.04.
_PROBED = 0.005


class Accepted(NamedTuple):
    """What is kept of the last iterate that lowered the defect."""

    norm: Array  # of its defect
    promised: Array  # the norm that the linear equations predict after the full step from it
    ends: Array  # y at the ends of the panels
    sizes: Array


class Progress(NamedTuple):
    """How far the iteration has come.

    Attributes:
        gain: the most that a step has moved y for each unit of its defect, or 1.
        resonance: at the end, by how much the equations amplify a change of their conditions.
            It is infinite if that cannot be solved for.
    """

    turns: Array
    damping: Array
    last: Accepted
    gain: Array
    resonance: Array
    status: Array
    record: Record


def skew_for(allowed: Array, now: Progress) -> Array:
    """The defect that moves y by about `allowed` times its size."""
    share = (abs(now.last.ends) / now.last.sizes[:, None]).max()
    return jnp.maximum(allowed * share / now.gain, _LEAST_SKEW * epsilon(allowed))


def newton(
    equations: Equations, x: Array, allowed: Array, record: Record, wanted: Array
) -> tuple[Array, Progress]:
    """Solve for a defect that is not zero, but a fixed vector of the length `skew_for` gives."""
    pattern = _pattern(equations, len(x)).astype(x.dtype)

    def turn(now: Progress, bulk: Any, going: Array) -> Any:
        (x, step, old_scales), opening = bulk, now.turns == 0
        trial = x + now.damping * step
        defect, linear, found = jax.linearize(equations.defect, trial, has_aux=True)
        ends, sizes = found.states[0, ..., -1], equations.typical_sizes(trial, defect, found.states)
        now, scales = now._replace(gain=_gain(now, ends)), equations.scales(sizes)

        skew = skew_for(allowed, now)
        aside = skew * pattern / equations.scales(sizes, graded=False)
        # What is exactly zero has no rounding to imitate.
        right = jnp.where((trial == 0) & (defect == 0), 0, aside) - defect
        norm, as_before = (jnp.sqrt(((w * right) ** 2).sum()) for w in (scales, old_scales))

        done = (norm <= _LEFTOVER * skew) | _has_met_rounding(now, norm)
        accepted = going & jnp.isfinite(norm) & (opening | done | (as_before < now.last.norm))
        exhausted = now.record.shots >= len(now.record.table)
        stepping, aim = accepted & ~done & ~exhausted, _aim(now, norm, as_before, skew)
        solving, resonance = stepping, now.resonance
        if equations.has_conditions:
            # The last turn needs no step. Its solve goes to a change that excites any resonance.
            # A component that is exactly zero has no error to amplify.
            live = jnp.where(largest(found.states[0]) > 0, sizes, 0)
            probe = equations.change_with_conditions(trial, live)
            right, aim = jnp.where(done, probe, right), jnp.where(done, _PROBED, aim)
            solving |= accepted & done
        step, left = krylov(linear, right, scales, 0, aim, KRYLOV_ITERATIONS, solving)
        if equations.has_conditions:
            resonance = _amplification(scales * step, scales * right, left)

        damping = jnp.where(accepted, 1, now.damping / 4)
        lost = jnp.where(accepted, ~(left < _FAILED), opening | (damping < _LEAST_DAMPING))
        status = jnp.where(exhausted, code(Status.MAX_SHOTS), code(Status.NOT_MILD))
        status = jnp.where(opening & ~accepted, code(Status.NON_FINITE), status)
        status = jnp.where(accepted & done, code(Status.SUCCESS), status)
        last = select(accepted, Accepted(norm, left * norm, ends, sizes), now.last)
        record = select(stepping, now.record.add(found.free, found.residual), now.record)
        progress = Progress(now.turns + 1, damping, last, now.gain, resonance, status, record)
        going_on = ~(accepted & done | lost | exhausted) & (now.turns < _MOST_TURNS)
        return progress, select(accepted, (trial, step, scales), bulk), going_on

    one, zeros = jnp.ones_like(allowed), jnp.zeros_like(x)
    ends = jnp.zeros((equations.equation.components, equations.level.count), x.dtype)
    nothing = Accepted(jnp.inf * one, jnp.inf * one, ends, ends[:, 0] + 1)
    start = Progress(0 * one, one, nothing, one, one, code(Status.INVALID_INPUT), record)
    end, (x, _, _) = repeat_while(turn, start, (x, zeros, zeros), wanted)
    return x, end


def _gain(now: Progress, ends: Array) -> Array:
    moved = (abs(ends - now.last.ends) / now.last.sizes[:, None]).max()
    return jnp.fmax(now.gain, moved / (now.damping * now.last.norm))


def _amplification(step: Array, right: Array, left: Array) -> Array:
    ratio = jnp.sqrt((step**2).sum() / (right**2).sum())
    return jnp.where(left <= 2 * _PROBED, jnp.fmax(ratio, 1), jnp.inf)


def _has_met_rounding(now: Progress, norm: Array) -> Array:
    """A full step that was solved for has gained nothing, though the defect is tiny."""
    in_vain = (
        (now.damping == 1) & (now.last.promised < now.last.norm / 8) & (norm > now.last.norm / 2)
    )
    return in_vain & (norm < epsilon(norm) ** 0.6)


def _aim(now: Progress, norm: Array, as_before: Array, skew: Array) -> Array:
    """The part of the defect that a step may leave, after Eisenstat and Walker (1996).

    It solves only as far as the equations are linear, by how the last step kept its promise.
    """
    curvature = jnp.where(now.turns == 0, 1, abs(as_before - now.last.promised) / now.last.norm**2)
    return jnp.clip(
        jnp.maximum(curvature * norm / 4, _LEFTOVER / 2 * skew / norm),
        epsilon(norm) ** 0.7,
        _LOOSEST,
    )


def _pattern(equations: Equations, size: int) -> np.ndarray:
    """A chirp, which has no symmetry and so excites any resonance. Its norm is about 1."""
    level, components = equations.level, equations.equation.components
    places = level.places(level.family.nodes)
    chirp = 0.5 + np.sin(1 + 4 * places + 12 * places**2)
    chirp /= np.linalg.norm(chirp * np.array(level.edges[1:])[:, None])
    return np.append(
        np.full(size - components * chirp.size, 0.5), np.tile(chirp.ravel(), components)
    )
