"""Check the delays and the history."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._march import Delays, WithHistory
from .._problem import Problem
from .._support.checks import show
from .._support.derivatives import constant
from .._support.inputs import Inputs, length_of
from .._support.programs import compiled
from .functions import check_signature, flat_state, one_real, times_inside, trace_function


def count_delays(delays: Any, history: Any) -> int:
    if (count := length_of(delays)) is None:
        raise TypeError(
            f"delays must be a tuple, got {show(delays)}. For one, write delays=(delay,)."
        )
    if history is not None and not count:
        raise ValueError("history is y before t0, which only delays read. Pass delays=(delay,).")
    return count


def with_delays(inputs: Inputs, problem: Problem, delays: Any, history: Any) -> Problem:
    """f has a channel for each already. No `history` is the y(t0) to be found."""
    if not len(delays):
        return problem
    each = [_read_delay(inputs, f"delays[{k}]", delays[k]) for k in range(len(delays))]
    lags = trace_function(inputs, "delays", _lags, [()], each)
    if any(map(callable, each)):
        message = "A delay must not be negative, but one is {} at t = {}."
        least = _least(*constant((lags, problem.t0, problem.t1)))
        inputs.require(lambda lag, _: lag >= 0, *least, otherwise=message)

    if history is None:
        return dataclasses.replace(problem, delays=Delays(lags, None, len(each)))

    def before(t: Array, history: Any) -> Array:
        value = history(t) if callable(history) else history
        flat = flat_state("history", value, problem.layout, or_one=True).astype(t.dtype)
        return flat if problem.unknowns is None else jnp.pad(flat, (0, problem.unknowns.size))

    if callable(history):
        check_signature("history", history, ["t"])
    else:
        history = inputs.state("history", history)
    found = Delays(lags, trace_function(inputs, "history", before, [()], history), len(each))
    if callable(history):
        message = "history must be finite wherever a delay reaches, but is not at t = {}."
        undefined = _first_undefined(*constant((found, problem.t0, problem.t1)))
        inputs.require(lambda t: t != t, undefined, otherwise=message)
    field = WithHistory(problem.field, found, problem.t0)
    return dataclasses.replace(problem, field=field, delays=found)


def _read_delay(inputs: Inputs, name: str, delay: Any) -> Any:
    if callable(delay):
        check_signature(name, delay, ["t"], " A delay cannot depend on y.")
        return delay
    delay = inputs.scalar(name, delay)
    message = f"{name} must not be negative, got {{}}. f gets y(t - delay)."
    inputs.require(lambda lag: lag >= 0, delay, otherwise=message)
    return delay


def _lags(t: Array, each: list[Any]) -> Array:
    return jnp.stack(
        [one_real("A delay", x(t) if callable(x) else x).astype(t.dtype) for x in each]
    )


@compiled
def _least(lags: Any, t0: Array, t1: Array) -> tuple[Array, Array]:
    """The least delay, and its time."""
    times = times_inside(t0, t1)
    found = jax.vmap(lags)(times).min(axis=1)
    return found.min(), times[found.argmin()]


@compiled
def _first_undefined(delays: Delays, t0: Array, t1: Array) -> Array:
    """A time at which the history is needed and not finite, or NaN."""
    assert delays.history is not None
    times = times_inside(t0, t1)
    reached = (times[:, None] - jax.vmap(delays.lags)(times)).ravel()
    bad = (reached < t0) & ~jnp.isfinite(jax.vmap(delays.history)(reached)).all(axis=1)
    return jnp.where(bad.any(), reached[bad.argmax()], jnp.nan)
