"""Close in on one time, by sampling an interval and keeping the cells that look most suspect."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._support.loops import repeat_while

_CELLS = 16


class Bracket(NamedTuple):
    """An interval, and how strongly what is sought shows in it. At first that is 0."""

    low: Array
    high: Array
    strength: Array
    is_found: Array

    @property
    def is_one_rounding(self) -> Array:
        middle = self.low + (self.high - self.low) / 2
        return (middle == self.low) | (middle == self.high)


# From even times across a bracket, that bracket's strength and the number of earlier zooms, to a
# narrower bracket and whether it is worth another zoom.
Narrow = Callable[[Array, Array, Array], tuple[Bracket, Array]]


class _Progress(NamedTuple):
    bracket: Bracket
    zooms: Array


def zoom_in(narrow: Narrow, low: Array, high: Array, most_zooms: int, wanted: Array) -> Bracket:
    """The last bracket, at most `most_zooms` after the first. Unless `wanted`, nothing is found."""
    fractions = jnp.arange(_CELLS + 1, dtype=low.dtype) / _CELLS

    def zoom(progress: _Progress, _: None, going: Array) -> tuple[_Progress, None, Array]:
        low, high, strength, _is_found = progress.bracket
        # Rounding must neither pass the bracket's end nor stop short of it.
        times = jnp.minimum(low + (high - low) * fractions, high).at[-1].set(high)
        bracket, goes_on = narrow(times, strength, progress.zooms)
        following = _Progress(bracket, progress.zooms + 1)
        return following, None, goes_on & (progress.zooms < most_zooms)

    zero = jnp.zeros_like(low)
    start = _Progress(Bracket(low, high, zero, jnp.bool(False)), zero)
    return repeat_while(zoom, start, None, wanted)[0].bracket
