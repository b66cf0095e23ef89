"""The rules with no safeguards, as a book states them. Each step starts from the latest shot.

    Newton:     s' = s - J^(-1) r,  with the exact Jacobian J of that shot
    Secant:     the same with the slope between the last two shots, or for several free values with
                Broyden's update of the Jacobian of the first

The search stalls where the formula gives no new number, or only wanders among rounding errors.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._support.arrays import all_finite
from .._support.linalg import solve
from . import scalar, system
from .shots import IDLE_SHOTS_IN_ROUNDING, Proposal, Record, Shot, Start


def for_a_scalar(memory: scalar.Memory, record: Record, best: Shot, start: Start) -> Proposal:
    guess = memory.free + scalar.rule_step(memory, best, start)
    return _proposal(jnp.where(memory.has_formula, guess, jnp.nan)[None], record, best)


def for_a_system(model: system.Model, record: Record, best: Shot) -> Proposal:
    latest = record.shots - 1
    step = -solve(model.jacobian, record.residuals[latest])
    return _proposal(record.guesses[latest] + step, record, best)


def updated_model(
    model: system.Model, record: Record, exact_if: Callable[[Array, Array], Array], broyden: bool
) -> system.Model:
    """`exact_if(needed, otherwise)` gives the exact Jacobian at the latest shot."""
    latest = record.shots - 1
    is_exact = (latest == 0) | (not broyden)
    step = record.guesses[latest] - record.guesses[latest - 1]
    change = record.residuals[latest] - record.residuals[latest - 1]
    updated = jnp.where(
        is_exact, model.jacobian, system.broyden_update(model.jacobian, step, change)
    )
    jacobian = exact_if(is_exact, updated)
    last_exact = jnp.where(is_exact, jacobian, model.last_exact)
    return model._replace(jacobian=jacobian, exact=is_exact, last_exact=last_exact)


def _proposal(free: Array, record: Record, best: Shot) -> Proposal:
    latest = record.shots - 1
    is_repeated = (free == record.guesses[latest]).all()
    idle_shots = latest - (record.guesses == best.free).all(axis=1).argmax()
    in_rounding = best.near_rounding & (idle_shots >= IDLE_SHOTS_IN_ROUNDING)
    return Proposal(free, ~all_finite(free) | is_repeated | in_rounding, overruled=jnp.bool(False))
