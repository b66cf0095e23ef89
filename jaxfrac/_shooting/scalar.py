"""The next guess for one free value: the rule's own step, unless a safeguard overrules it.

The step is  -r / r',  where r' is the slope between the last two usable shots for proportional
secting, and the exact one for Newton's rule. `propose` applies the safeguards in turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, select
from .._support.packing import materialise
from .shots import IDLE_SHOTS_IN_ROUNDING, MAX_OUTWARD, Proposal, Record, Shot, Start

# Usable shots that fail to improve, before the search looks further afield and before it stops.
_SETBACKS_TO_WIDEN = 4
_SETBACKS_TO_STOP = 18


class Memory(NamedTuple):
    """The latest usable shot, NaN until there is one, and how the search has been going."""

    free: Array
    residual: Array
    slope: Array
    milestone: Array  # a quarter of the residual that last counted as progress
    slow_shots: Array  # usable shots since then
    setbacks: Array  # usable shots that were no better than the best
    failures: Array  # failed shots in a row
    has_formula: Array  # `slope` is the rule's own, from the latest shots

    @classmethod
    def empty(cls, like: Array) -> "Memory":
        unknown = jnp.full((), jnp.nan, like.dtype)
        zero = jnp.zeros((), like.dtype)
        counts = {"slow_shots": zero, "setbacks": zero, "failures": zero}
        return cls(unknown, unknown, unknown, unknown, **counts, has_formula=jnp.bool(False))


def update(memory: Memory, shot: Shot, old_best: Shot, exact_slope: Array | None) -> Memory:
    """`exact_slope` is Newton's. Where it is not finite, the secant's takes its place."""
    free = shot.free[0]
    residual = shot.residual[0]
    best_miss = abs(old_best.residual[0])
    secant = (residual - memory.residual) / (free - memory.free)
    slope = secant
    has_formula = memory.failures == 0
    if exact_slope is not None:
        has_formula = jnp.isfinite(exact_slope)
        slope = jnp.where(has_formula, exact_slope, secant)
    setback = old_best.usable & (abs(residual) >= best_miss)
    slow = abs(residual) >= memory.milestone
    after_usable = Memory(
        free,
        residual,
        slope,
        milestone=jnp.where(slow, memory.milestone, abs(residual) / 4),
        slow_shots=jnp.where(slow, memory.slow_shots + 1, 0),
        setbacks=memory.setbacks + setback,
        failures=jnp.zeros_like(free),
        has_formula=has_formula,
    )
    after_failure = memory._replace(failures=memory.failures + 1, has_formula=jnp.bool(False))
    return select(shot.usable, after_usable, after_failure)


def propose(
    memory: Memory, record: Record, shot: Shot, best: Shot, start: Start, past_failures: bool
) -> Proposal:
    bracket = _tightest_bracket(memory, record, shot, best)
    here = bracket.here
    step = materialise(rule_step(memory, best, start))
    length = jnp.clip(abs(step), 2 * epsilon(here) * abs(here), start.longest_step(here, best))
    free = here + jnp.copysign(length, step)

    inside = _bisect_unless_trusted(free, bracket, memory)
    outside = _widen_if_lost(free, ~jnp.isfinite(step), here, memory, best, start)
    free = jnp.where(bracket.exists, inside, outside)
    failed_guess: Array | float = jnp.inf
    if past_failures:
        free, failed_guess = _stop_short_of_failures(free, here, record, memory)
        blind = jnp.where(bracket.exists, bracket.midpoint, start.blind_guess(record.shots)[0])
        free = jnp.where(best.usable, free, blind)
    is_start = start.bracket & (record.shots == 1)
    free = jnp.where(is_start, start.second[0], free)
    overruled = ~is_start & ~(memory.has_formula & (free == here + step))

    repeated = (free == here) | (free == bracket.far_end) | (free == failed_guess)
    stalled = repeated | ~jnp.isfinite(free) | _is_hopeless(memory, record, best, bracket)
    return Proposal(free[None], stalled, overruled)


class _Bracket(NamedTuple):
    """The latest guess, and the nearest with a residual of the other sign, or else infinity."""

    here: Array
    far_end: Array

    @property
    def exists(self) -> Array:
        return jnp.isfinite(self.far_end)

    @property
    def midpoint(self) -> Array:
        return (self.here + self.far_end) / 2


def _tightest_bracket(memory: Memory, record: Record, shot: Shot, best: Shot) -> _Bracket:
    """Until a shot is usable, the sides on which failed ones escaped serve as signs."""
    here = jnp.where(best.usable, memory.free, shot.free[0])
    sign = jnp.sign(jnp.where(best.usable, memory.residual, shot.residual[0]))
    opposite = (record.usable == best.usable) & (sign * record.residuals[:, 0] < 0)
    return _Bracket(here, _nearest(record, here, opposite))


def _bisect_unless_trusted(free: Array, bracket: _Bracket, memory: Memory) -> Array:
    """As in Dekker's method, keep the rule's guess only if it stays inside and makes progress."""
    trusted = _between(bracket.here, free, bracket.far_end) & (memory.slow_shots < 2)
    return jnp.where(trusted, free, bracket.midpoint)


def _widen_if_lost(
    free: Array, flat: Array, here: Array, memory: Memory, best: Shot, start: Start
) -> Array:
    """Without a sign change, leave a flat stretch or a local minimum of the residual."""
    lost = flat | ((here != best.free[0]) & (memory.setbacks >= _SETBACKS_TO_WIDEN))
    widening = memory.setbacks - jnp.where(flat, 0, _SETBACKS_TO_WIDEN)
    return jnp.where(lost, start.outward(best.free, widening)[0], free)


def _stop_short_of_failures(
    free: Array, here: Array, record: Record, memory: Memory
) -> tuple[Array, Array]:
    """Never pass a shot that failed. Returns the guess, and that shot's or else infinity.

    Each failure in a row retreats faster than the one before.
    """
    guesses = record.guesses[:, 0]
    in_the_way = ~record.usable & (_between(here, guesses, free) | (guesses == free))
    failed_guess = _nearest(record, here, in_the_way)
    retreat = here + (failed_guess - here) * jnp.exp2(-jnp.clip(memory.failures, 1, 6))
    return jnp.where(jnp.isfinite(failed_guess), retreat, free), failed_guess


def _is_hopeless(memory: Memory, record: Record, best: Shot, bracket: _Bracket) -> Array:
    in_rounding = best.near_rounding & (memory.slow_shots >= IDLE_SHOTS_IN_ROUNDING)
    no_lead = jnp.where(
        best.usable, memory.setbacks >= _SETBACKS_TO_STOP, record.shots >= MAX_OUTWARD
    )
    return in_rounding | (~bracket.exists & no_lead)


def rule_step(memory: Memory, best: Shot, start: Start) -> Array:
    """Proportional secting or Newton. The secant first needs a second usable shot."""
    eps = epsilon(best.free)
    scale = jnp.maximum(best.free_scale, start.scale)
    scale = jnp.where(scale > 0, scale, 1)
    downhill = -best.residual / jnp.where(start.slope == 0, 1, start.slope)
    longest = jnp.maximum(0.1 * abs(best.free), 1e-3 * scale)
    nudge = jnp.copysign(jnp.clip(abs(downhill), eps**0.5 * scale, longest), downhill)

    # The paper's step of 1 has units. On a problem of a very different size it takes that size.
    unit = jnp.sign(best.residual) * jnp.where((scale > 1e-3) & (scale < 1e3), 1, scale)
    planned = start.second - best.free
    distinct = abs(planned) > eps**0.5 * scale
    planned = jnp.where(distinct, planned, jnp.where(start.unit_step, unit, nudge))
    planned = jnp.where(start.slope_is_close, downhill, planned)
    opening = jnp.where(best.free == start.first, planned, nudge)[0]
    no_slope = jnp.isnan(memory.slope) & (memory.free == best.free[0])
    return jnp.where(no_slope, opening, -memory.residual / memory.slope)


def _between(a: Array, x: Array, b: Array) -> Array:
    return (jnp.minimum(a, b) < x) & (x < jnp.maximum(a, b))


def _nearest(record: Record, origin: Array, eligible: Array) -> Array:
    """The eligible guess nearest to `origin`, or an infinite number if there is none."""
    candidates = jnp.where(eligible, record.guesses[:, 0], jnp.inf)
    return candidates[abs(candidates - origin).argmin()]
