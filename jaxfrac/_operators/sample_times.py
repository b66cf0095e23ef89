"""The times of samples, as loggers write them: far from zero, with gaps, and merged from others."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._panels import Resolution
from .._support.arrays import epsilon, is_traced
from .._support.checks import real_array
from .._support.inputs import Inputs
from .._support.sharding import whole_on_each_device

_OCTAVES_AT_ONCE = 4  # so that like grids share a program
_NEIGHBOURS = 3  # steps on each side, against which one is judged


def read_sample_times(inputs: Inputs, t: Any, t0: Any) -> Any:
    """They keep their own type, since the working precision may not tell them apart."""
    t = real_array("t", t)
    if t.ndim != 1 or len(t) < 2:
        raise ValueError(
            f"t must hold the times of at least two samples, got shape {t.shape}. For one time, "
            "pass y as a function."
        )
    if is_traced(t):
        t = whole_on_each_device(t)
    remedy = "Sort the samples, and drop any repeats."
    if t.dtype == np.float32:
        remedy += " If float32 has rounded them together, subtract the first beforehand."
    require_increasing(inputs, t, remedy)
    message = "Samples start at their first time, {1}, but t0 = {0}. Leave t0 out."
    start = inputs.scalar("t", t[0])
    inputs.require(lambda t0, start: (t0 == 0) | (t0 == start), t0, start, otherwise=message)
    return t


def require_increasing(inputs: Inputs, t: Any, remedy: str) -> None:
    xp: Any = jnp if is_traced(t) else np
    finite = xp.isfinite(t)
    index = finite.argmin()
    message = "The times of the samples must be finite, but t[{}] is {}. Drop that sample."
    inputs.require(lambda *_: finite, index, t[index], otherwise=message)
    rises = t[1:] > t[:-1]
    index = rises.argmin() + 1
    message = "The times of the samples must increase, but t[{}] = {} follows {}. " + remedy
    inputs.require(lambda *_: rises, index, t[index], t[index - 1], otherwise=message)


def stands_apart(elapsed: Any, least_share: float) -> Any:
    """For each step, whether it is more than `least_share` of the steps around it.

    A cubic through samples that are much closer than that turns their rounding into a slope. Steps
    may shrink toward the start at any rate, since there a function is as small as its time.
    """
    xp: Any = jnp if is_traced(elapsed) else np
    steps = xp.diff(elapsed)
    padded = xp.pad(steps, _NEIGHBOURS)
    nearby = (padded[k : k + len(steps)] for k in range(2 * _NEIGHBOURS + 1))
    longest = functools.reduce(xp.maximum, nearby)
    return steps > least_share * xp.minimum(longest, elapsed[1:])


def distinct_samples(t: Any, dtype: np.dtype) -> np.ndarray | None:
    """Which samples to keep, if some all but repeat the time before them."""
    if is_traced(t):
        return None
    elapsed = np.asarray(t) - np.asarray(t)[0]
    steps = np.diff(elapsed)
    least_share = float(np.finfo(dtype).eps) ** 0.5
    if steps.min() > least_share * steps.max():
        return None
    kept = np.append(True, stands_apart(elapsed, least_share))
    return None if kept.all() else kept


@dataclasses.dataclass(frozen=True)
class Spacing:
    """What is known of the times before compiling. No step is `octaves` shorter than the span."""

    is_equal: bool
    octaves: int

    @classmethod
    def of(cls, t: Any, dtype: np.dtype) -> "Spacing":
        if is_traced(t):
            return cls(False, Resolution.of(dtype).depth)
        t = np.asarray(t)
        if (t == t.round()).all():  # whole numbers are exact, however large
            t = (t - t[0]).astype(np.result_type(t, 1.0))
        length = t[-1] - t[0]
        # Equal steps are written with the rounding of each time. A missing sample is no rounding.
        rounding = min(4 * epsilon(t) * max(abs(t[0]), abs(t[-1])), length / (len(t) - 1) / 4)
        is_equal = abs(t - np.linspace(t[0], t[-1], len(t))).max() <= rounding
        shortest = max(np.diff(t).min(), float(np.finfo(dtype).tiny) ** 0.5)
        octaves = math.log2(length / shortest)
        return cls(bool(is_equal), _OCTAVES_AT_ONCE * math.ceil(octaves / _OCTAVES_AT_ONCE))
