"""Choose the width of the next panel from how the last one fared.

A solution is smooth in the logarithm of the time since its anchor, so widths are controlled in
that variable. The graded mesh near t0 and the even one far from it then need no separate rules.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._panels import Panel
from .._support.arrays import epsilon

ON_EDGE = 32  # roundings, within which a time counts as lying on a panel's left edge
_TARGET = 0.2  # of the allowed error
_ORDER = 12  # of the error in the width, as it shows before the asymptotic range
_MAX_RATIO = 16  # of a panel's two distances from its anchor


class Rejections(NamedTuple):
    """How many trials in a row were too wide, and the last of them."""

    number: Array
    width: Array
    excess: Array

    @classmethod
    def none(cls, like: Array) -> "Rejections":
        return cls(*3 * [jnp.zeros_like(like)])


def after_acceptance(panel: Panel, excess: Array, rejections: Rejections) -> Array:
    growth = jnp.clip((_TARGET / excess) ** (1 / _ORDER), 0.5, jnp.where(rejections.number, 1, 3))
    logarithmic = jnp.where(panel.is_at_anchor, 1, growth * jnp.log1p(panel.width / panel.offset))
    return (panel.offset + panel.width) * jnp.expm1(jnp.minimum(logarithmic, math.log(_MAX_RATIO)))


def after_rejection(panel: Panel, excess: Array, rejections: Rejections) -> Array:
    """`excess` is infinite if the panel's equations were not solved."""
    regular = jnp.clip((_TARGET / excess) ** (1.5 / _ORDER), 0.25, 0.7)
    # On a singular panel the error is a low power of the width, which two trials measure.
    measured = jnp.log(rejections.excess / excess) / jnp.log(rejections.width / panel.width)
    order = jnp.where(jnp.isfinite(measured), jnp.clip(measured, 0.02, _ORDER), 4)
    octaves = jnp.minimum(3 * 2**rejections.number, jnp.where(jnp.isfinite(excess), 96, 10))
    singular = jnp.clip((_TARGET / excess) ** (1 / order), jnp.exp2(-octaves), 0.5)
    return panel.width * jnp.where(panel.is_at_anchor, singular, regular)


def fitted(panel: Panel, stop: Array, t0: Array) -> tuple[Panel, Array]:
    """The panel within its limits, leaving no sliver before `stop`, and whether it ends there."""
    left = (stop - panel.anchor) - panel.offset
    width = jnp.maximum(panel.width, panel.narrowest(t0))
    reaches = left <= width * (1 + 4 * epsilon(width) ** 0.5) + panel.narrowest(t0) / 2
    width = jnp.where(reaches, left, jnp.minimum(width, left / 2))
    # The next offset is a rounded sum. The width must be its exact difference from this one.
    return panel._replace(width=(panel.offset + width) - panel.offset), reaches
