"""The accuracy that a method is asked to guarantee."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._kinds import inner_times
from .._support.arrays import is_plain_call, is_traced
from .._support.checks import real_array, show
from .._support.inputs import Inputs
from .problem import Problem

# Rounding alone leaves an error of some multiples of the machine's epsilon.
_LEAST_RTOL = 32
_PLAIN_RESOLUTION = 1e-4
_BAD_RESOLUTION = (
    "resolution must lie between 1e-9 and 1, or be None, got {}. It is the width of the narrowest "
    "pulse of f as a part of the span, such as 1e-4. List the edges of a narrower one in breaks."
)


class Goal(NamedTuple):
    """The user's tolerances and breaks, and the narrowest pulse to look for, if any."""

    rtol: Array
    atol: Array
    breaks: Array
    resolution: Array | None

    def allowed(self, size: Array) -> Array:
        """The error of a component whose max|y| is `size`."""
        return self.atol + self.rtol * size


def read_goal(
    inputs: Inputs,
    problem: Problem,
    data: Any,
    rtol: Any,
    atol: Any,
    resolution: Any,
    breaks: Any = (),
) -> Goal:
    """Check a method's numbers against the precision and the span of a call with these `data`."""
    default = 1e-8 if inputs.dtype == np.float64 else 1e-4
    rtol = inputs.scalar("rtol", default if rtol is None else rtol)
    least = _LEAST_RTOL * float(np.finfo(inputs.dtype).eps)
    message = f"rtol = {{}} is out of reach in {inputs.dtype}. Raise it above {least:.1e}."
    if inputs.dtype == np.float32:
        message += (
            ' float64 needs jax.config.update("jax_enable_x64", True) and inputs that are not '
            "float32."
        )
    inputs.require(lambda rtol: (rtol >= least) & (rtol < 1), rtol, otherwise=message)
    atol = inputs.scalar("atol", 0 if atol is None else atol)
    inputs.require(lambda atol: atol >= 0, atol, otherwise="atol must not be negative, got {}.")
    breaks = inputs.number("breaks", breaks)
    span = problem.users_span
    message = "breaks must lie in t_span, got {} for ({}, {}). Leave out those that do not."
    inputs.require(lambda t, a, b: (t >= a) & (t <= b), breaks, *span, otherwise=message)
    if problem.clock is not None and len(breaks):
        breaks = inner_times(problem.clock, breaks)
    if problem.is_mirrored:
        breaks = -breaks
    if resolution is not None:
        resolution = inputs.scalar("resolution", resolution)
        inputs.require(_is_resolution, resolution, otherwise=_BAD_RESOLUTION)
    elif is_plain_call(problem, data, rtol, atol, breaks):
        resolution = np.asarray(_PLAIN_RESOLUTION, inputs.dtype)
    return Goal(rtol, atol, breaks, resolution)


def check_breaks(breaks: Any) -> Any:
    times = real_array("breaks", breaks)
    if times.ndim != 1:
        raise ValueError(
            f"breaks must be a sequence of times, got {show(breaks)}. For one, write "
            "breaks=(time,)."
        )
    return times if is_traced(times) else tuple(times.astype(float).tolist())


def check_resolution(resolution: Any) -> Any:
    resolution = _tolerance("resolution", resolution)
    if resolution is not None and not is_traced(resolution) and not _is_resolution(resolution):
        raise ValueError(_BAD_RESOLUTION.format(resolution))
    return resolution


def _is_resolution(x: Any) -> Any:
    return (x >= 1e-9) & (x <= 1)


def check_tolerances(rtol: Any, atol: Any) -> tuple[Any, Any]:
    """As far as they can be checked without a call."""
    rtol = _tolerance("rtol", rtol)
    atol = _tolerance("atol", atol)
    if not is_traced(rtol) and rtol is not None and not 0 < rtol < 1:
        raise ValueError(
            f"rtol must be positive and below 1, or None, got {rtol}. It is the error as a part "
            "of max|y|, such as 1e-8."
        )
    if not is_traced(atol) and atol is not None and not 0 <= atol < np.inf:
        raise ValueError(f"atol must be positive, zero or None, and finite, got {atol}.")
    return rtol, atol


def _tolerance(name: str, value: Any) -> Any:
    if value is None:
        return None
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, got shape {array.shape}. Each component is measured "
            "against its own size already. For a batch of tolerances, use jax.vmap."
        )
    return array if isinstance(array, jax.core.Tracer) else float(array)
