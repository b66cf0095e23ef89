"""`Event`, and its check."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._march import EventRules
from .._problem import Problem
from .._support.checks import check_count, show
from .._support.inputs import Inputs
from .functions import check_signature, flat_state, one_real, trace_function

_MOST_EVENTS = 2**16


class Event(eqx.Module):
    r"""A sign change of `condition(t, y)`, which ends `solve_ivp` or resets its state.

    After a reset the memory is kept: y is its Taylor polynomial, plus the jumps so far, plus
    $I^\alpha f$. Above order 1 the slope goes on as it was. Of a list of events, those that cross
    at the same time fire in the order of the list.

    Args:
        condition: returns one real number. A zero at t0, or where a reset leaves y, is no event.
            Nor is a zero that it only touches.
        direction: 1 for a rise through zero, -1 for a fall, and 0 for either. None takes
            `condition.direction` as SciPy does, or else 0.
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
        direction: Any = None,
        reset: Callable[..., Any] | None = None,
        max_events: int = 64,
    ) -> None:
        _check_terminal(condition, reset)
        self.condition = condition
        self.reset = reset
        self.direction = _own_direction(condition) if direction is None else direction
        self.max_events = check_count("max_events", max_events, _MOST_EVENTS)


def _own_direction(condition: Any) -> int:
    """SciPy reads only the sign. An attribute of that name which is no number is the user's own."""
    direction: Any = getattr(condition, "direction", 0)
    return int(np.sign(float(direction))) if isinstance(direction, numbers.Real) else 0


def _check_terminal(condition: Any, reset: Any) -> None:
    """SciPy ends the solve at crossing number `terminal`, and at none if that is 0."""
    terminal = getattr(condition, "terminal", None)
    if isinstance(terminal, numbers.Real | np.bool) and terminal != (reset is None):
        effect = (
            "never ends the solve" if reset is not None else "ends the solve when it first fires"
        )
        raise ValueError(
            f"condition.terminal is {terminal}, but this Event {effect}. Only reset decides that: "
            "leave it out to end the solve, or pass reset=lambda t, y: y to record the times."
        )


def with_event(inputs: Inputs, problem: Problem, event: Any) -> Problem:
    events = event if isinstance(event, list | tuple) else [] if event is None else [event]
    if not all(isinstance(x, Event) for x in events):
        raise TypeError(
            f"event must be a jaxfrac.Event(condition) or a list of them, got {show(event)}."
        )
    if not events:
        return problem
    layout = problem.layout

    def condition(t: Array, y: Array, function: Callable[..., Any]) -> Array:
        advice = " It is a number that changes sign, such as y[0] - 1, and no comparison."
        value = one_real("The event's condition", function(t, layout.unflatten(y)), advice)
        return value.astype(t.dtype)

    def reset(t: Array, y: Array, function: Callable[..., Any]) -> Array:
        return flat_state("reset", function(t, layout.unflatten(y)), layout).astype(t.dtype)

    def traced(name: str, flat: Callable[..., Array], function: Any) -> Any:
        check_signature(name, function, ["t", "y"], " It gets no args: close over any parameters.")
        return trace_function(inputs, name, flat, [(), (layout.size,)], function)

    rules = EventRules(
        conditions=tuple(traced("condition", condition, x.condition) for x in events),
        resets=tuple(None if x.reset is None else traced("reset", reset, x.reset) for x in events),
        directions=tuple(_read_direction(inputs, x.direction) for x in events),
        most=tuple(x.max_events for x in events),
    )
    return dataclasses.replace(problem, event=rules)


def _read_direction(inputs: Inputs, direction: Any) -> Any:
    message = "direction must be 1, -1 or 0, got {}. They mean a rise, a fall and either."
    if isinstance(direction, str):
        raise TypeError(message.format(repr(direction)))
    direction = inputs.scalar("direction", direction)
    inputs.require(lambda d: (abs(d) == 1) | (d == 0), direction, otherwise=message)
    return direction
