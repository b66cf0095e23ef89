"""Check the numbers in `Adaptive` against the precision and the span of a call."""

from typing import Any

import numpy as np

from .._adaptive import Goal
from .._methods import Adaptive
from .numbers import Inputs

# Rounding alone leaves an error of some multiples of the machine's epsilon.
_LEAST_RTOL = 32


def read_goal(inputs: Inputs, method: Adaptive, t0: Any, t1: Any) -> Goal:
    default = 1e-8 if inputs.dtype == np.float64 else 1e-4
    rtol = inputs.scalar("rtol", default if method.rtol is None else method.rtol)
    least = _LEAST_RTOL * float(np.finfo(inputs.dtype).eps)
    message = f"rtol = {{}} is out of reach in {inputs.dtype}. Raise it above {least:.1e}."
    if inputs.dtype == np.float32:
        message += (
            ' float64 needs jax.config.update("jax_enable_x64", True) and inputs that are not '
            "float32."
        )
    inputs.require(lambda rtol: (rtol >= least) & (rtol < 1), rtol, otherwise=message)
    atol = inputs.scalar("atol", 0 if method.atol is None else method.atol)
    inputs.require(lambda atol: atol >= 0, atol, otherwise="atol must not be negative, got {}.")
    breaks = inputs.number("breaks", method.breaks)
    message = "breaks must lie in t_span, got {} for ({}, {}). Leave out those that do not."
    inputs.require(lambda t, a, b: (t >= a) & (t <= b), breaks, t0, t1, otherwise=message)
    return Goal(rtol, atol, breaks)
