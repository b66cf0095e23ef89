"""The next guess for one free value: the rule's own step, unless a safeguard overrules it.

Each safeguard reads what it needs from the record of shots, so there is no state to keep in step.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._arrays import epsilon, pad_time, select
from .shots import MAX_OUTWARD, Proposal, Record, Shot, Start

# No step is longer than this many times the guesses and the solution so far.
_LONGEST_STEP = 100
# Usable shots that fail to improve, before the search looks further afield and before it stops.
_SETBACKS_TO_WIDEN, _SETBACKS_TO_STOP = 4, 18


def propose(record: Record, best: Shot, start: Start, exact_slope: Array | None) -> Proposal:
    """`exact_slope` is Newton's, at the latest usable shot. None asks for the secant's."""
    proposal = select(
        record.usable.any(),
        _from_usable_shots(record, best, start, exact_slope),
        _from_failed_shots(record, start),
    )
    if start.bracket:
        proposal = select(record.count == 1, Proposal(start.second, jnp.bool(False)), proposal)
    # A repeated guess means that floating point has no number left between two earlier ones.
    repeated = (record.guesses == proposal.free).any() | ~jnp.isfinite(proposal.free).all()
    return proposal._replace(stalled=proposal.stalled | repeated)


def _from_failed_shots(record: Record, start: Start) -> Proposal:
    """Bisect between shots that escaped on opposite sides, or else search outward."""
    x, r, latest = record.guesses[:, 0], record.residuals[:, 0], record.count - 1
    opposite, enclosed = _nearest(x, x[latest], jnp.sign(r) * jnp.sign(r[latest]) < 0)
    second_is_new = (record.count == 1) & (abs(start.second - start.first) > 1e-3 * start.scale)
    outward = jnp.where(second_is_new, start.second, start.outward(start.first, latest))
    free = jnp.where(enclosed, (x[latest] + opposite) / 2, outward)
    return Proposal(free, ~enclosed & (record.count >= MAX_OUTWARD))


def _from_usable_shots(
    record: Record, best: Shot, start: Start, exact_slope: Array | None
) -> Proposal:
    x, r, usable = record.guesses[:, 0], record.residuals[:, 0], record.usable
    index, eps = jnp.arange(len(x)), epsilon(x)
    latest = jnp.where(usable, index, -1).max()
    previous = jnp.where(usable & (index < latest), index, -1).max()
    here = x[latest]

    if exact_slope is None:
        secant = -r[latest] * ((here - x[previous]) / (r[latest] - r[previous]))
        step = jnp.where(previous >= 0, secant, _first_step(best, start, latest == 0))
    else:
        step = -r[latest] / exact_slope
    flat = ~jnp.isfinite(step)
    reach = jnp.maximum(jnp.nanmax(abs(x)), jnp.maximum(best.free_scale, start.scale)[0])
    length = jnp.clip(abs(step), 2 * eps * abs(here), _LONGEST_STEP * jnp.where(reach, reach, 1))
    free = here + jnp.copysign(length, step)

    miss = jnp.where(usable, abs(r), jnp.inf)
    best_before = jnp.where(index == 0, jnp.inf, pad_time(lax.cummin(miss)[:-1], 1, 0))
    slow_shots = (usable & (index > jnp.where(miss < best_before / 4, index, 0).max())).sum()
    setback = usable & (miss >= best_before)
    setbacks = setback.sum()

    # With a sign change, stay inside it. Without one, leave a flat stretch or a local minimum.
    far_end, enclosed = _nearest(x, here, usable & (jnp.sign(r) * jnp.sign(r[latest]) < 0))
    trusted = _between(here, free, far_end) & (slow_shots < 2)
    lost = flat | (setback[latest] & (setbacks >= _SETBACKS_TO_WIDEN))
    outward = start.outward(best.free, setbacks - jnp.where(flat, 0, _SETBACKS_TO_WIDEN))[0]
    free = jnp.where(
        enclosed, jnp.where(trusted, free, (here + far_end) / 2), jnp.where(lost, outward, free)
    )

    # Never pass a shot that failed. Each failure in a row retreats faster than the one before.
    wall, blocked = _nearest(x, here, ~usable & (_between(here, x, free) | (x == free)))
    failures = jnp.maximum(record.count - 1 - latest, 1).astype(x.dtype)
    free = jnp.where(blocked, here + (wall - here) * jnp.exp2(-jnp.minimum(failures, 6)), free)

    in_rounding = (miss.min() <= eps**0.5 * best.residual_scale[0]) & (slow_shots >= 6)
    return Proposal(free[None], in_rounding | (~enclosed & (setbacks >= _SETBACKS_TO_STOP)))


def _first_step(only: Shot, start: Start, is_first: Array) -> Array:
    """The step from the only usable shot, which gives the secant its second point."""
    eps, scale = epsilon(only.free), jnp.maximum(only.free_scale, start.scale)
    scale = jnp.where(scale > 0, scale, 1)
    downhill = -only.residual / jnp.where(start.slope == 0, 1, start.slope)
    longest = jnp.maximum(0.1 * abs(only.free), 1e-3 * scale)
    nudge = jnp.copysign(jnp.clip(abs(downhill), eps**0.5 * scale, longest), downhill)

    # The paper's step of 1 has units. On a problem of a very different size it takes that size.
    unit = jnp.sign(only.residual) * jnp.where((scale > 1e-3) & (scale < 1e3), 1, scale)
    planned = start.second - only.free
    distinct = abs(planned) > eps**0.5 * scale
    planned = jnp.where(distinct, planned, jnp.where(start.unit_step, unit, nudge))
    return jnp.where(is_first, planned, nudge)[0]


def _between(a: Array, x: Array, b: Array) -> Array:
    return (jnp.minimum(a, b) < x) & (x < jnp.maximum(a, b))


def _nearest(points: Array, origin: Array, eligible: Array) -> tuple[Array, Array]:
    """The eligible point nearest to `origin`, and whether there is one."""
    return points[jnp.where(eligible, abs(points - origin), jnp.inf).argmin()], eligible.any()
