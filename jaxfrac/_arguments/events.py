"""`Event`, and its check."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import Array

from .._panels import EventRule
from .._problem import Problem
from .._support.checks import check_count, show
from .._support.inputs import Inputs
from .functions import check_signature, flat_state, one_real, trace_function

_MOST_EVENTS = 2**16


class Event(eqx.Module):
    r"""A sign change of `condition(t, y)`, which ends `solve_ivp` or resets its state.

    After a reset the memory is kept: y is its Taylor polynomial, plus the jumps so far, plus
    $I^\alpha f$. Above order 1 the slope goes on as it was.

    Args:
        condition: returns one real number. A zero at t0, or where a reset leaves y, is no event.
        direction: 1 for a rise through zero, -1 for a fall, and 0 for either.
        reset: `reset(t, y)` returns the new state. With None, the solve ends there as a success.
        max_events: one more gives `Status.TOO_MANY_EVENTS`.

    Examples:
        >>> spike = jf.Event(lambda t, v: v - 1, direction=1, reset=lambda t, v: 0.0)
        >>> sol = jf.solve_ivp(lambda t, v: 2 - v, 0.7, (0, 2), 0.0, event=spike)
        >>> print(sol.event_times.round(6))
        [0.623    1.629767]
    """

    condition: Callable[..., Any]
    direction: Any
    reset: Callable[..., Any] | None
    max_events: int = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable[..., Any],
        direction: Any = 0,
        reset: Callable[..., Any] | None = None,
        max_events: int = 64,
    ) -> None:
        self.condition, self.direction, self.reset = condition, direction, reset
        self.max_events = check_count("max_events", max_events, _MOST_EVENTS)


def with_event(inputs: Inputs, problem: Problem, event: Any) -> Problem:
    if event is None:
        return problem
    if not isinstance(event, Event):
        advice = " For several conditions, multiply them into one." * isinstance(
            event, tuple | list
        )
        raise TypeError(f"event must be one jaxfrac.Event(condition), got {show(event)}.{advice}")
    message = "direction must be 1, -1 or 0, got {}. They mean a rise, a fall and either."
    if isinstance(event.direction, str):
        raise TypeError(message.format(repr(event.direction)))
    layout, direction = problem.layout, inputs.scalar("direction", event.direction)
    inputs.require(lambda d: (abs(d) == 1) | (d == 0), direction, otherwise=message)

    def condition(t: Array, y: Array, function: Callable[..., Any]) -> Array:
        advice = " It is a number that changes sign, such as y[0] - 1, and no comparison."
        return one_real("The event's condition", function(t, layout.unflatten(y)), advice).astype(
            t.dtype
        )

    def reset(t: Array, y: Array, function: Callable[..., Any]) -> Array:
        return flat_state("reset", function(t, layout.unflatten(y)), layout).astype(t.dtype)

    def traced(name: str, flat: Callable[..., Array], function: Any) -> Any:
        check_signature(name, function, ["t", "y"], " It gets no args: close over any parameters.")
        return trace_function(inputs, name, flat, [(), (layout.size,)], function)

    resets = None if event.reset is None else traced("reset", reset, event.reset)
    rule = EventRule(
        traced("condition", condition, event.condition), resets, direction, event.max_events
    )
    return dataclasses.replace(problem, event=rule)
