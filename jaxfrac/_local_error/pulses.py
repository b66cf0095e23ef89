"""Look between a panel's nodes for a pulse of f, which they and their halves would miss alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Trajectory, evaluate
from .._panels import Panel, PanelScheme
from .._support.loops import repeat_while
from .indicator import LocalError

_PHASE = 0.382  # of a step, so that no sample falls on a round time, where f may be 0 / 0

# From places in a panel to f less the polynomial for F there, with axes (component, place).
Defects = Callable[[Array], Array]


class Pulses(NamedTuple):
    """What samples show of the defects in a panel.

    Attributes:
        height, area: of their absolute value, for each component.
        onset: the stretch in which they first became alarming, or else the whole panel.
    """

    height: Array
    area: Array
    onset: Panel


def defects_at(scheme: PanelScheme, panel: Panel, solved: Trajectory, places: Array) -> Array:
    both = jnp.concatenate([solved.states, solved.rates[None]])
    between = scheme.points.interpolate(both[..., None, :], places)
    return evaluate(scheme.equation.field, scheme.times(panel, places), between[:-1]) - between[-1]


def sample_pulses(
    scheme: PanelScheme,
    panel: Panel,
    defects: Defects,
    resolution: Array,
    wanted: Array,
    usual: Any = 0,
    alarming: Any = jnp.inf,
    at_once: int = 128,
) -> Pulses:
    """Sample at most `resolution` of the span apart. Only what exceeds the `usual` counts."""
    steps = 1.01 * panel.width / (resolution * scheme.equation.length)
    chunks = jnp.ceil(steps / at_once)
    step = 1 / (chunks * at_once)

    def sample(now: tuple[Array, ...], _: None, going: Array) -> Any:
        number, height, total, onset = now
        places = (number * at_once + jnp.arange(at_once, dtype=step.dtype) + _PHASE) * step
        found = abs(defects(jnp.where(going, places, 0.5))).T - usual
        found = jnp.where(jnp.isfinite(found) & (found > 0), found, 0)
        onset = jnp.minimum(onset, jnp.where((found > alarming).any(axis=1), places, 1).min())
        following = number + 1, jnp.maximum(height, found.max(axis=0)), total + found.sum(0), onset
        return following, None, number + 1 < chunks

    widest_gap = jnp.diff(scheme.points.nodes(step.dtype)).max()
    zeros = jnp.zeros(scheme.equation.components, step.dtype)
    start = 0 * step, zeros, zeros, 0 * step + 1
    (_, height, total, x), _ = repeat_while(sample, start, None, wanted & (steps * widest_gap > 1))
    left = jnp.where(x < 1, jnp.maximum(x - step, 0), 0)
    right = x
    onset = Panel(panel.anchor, panel.offset + left * panel.width, (right - left) * panel.width)
    # A pulse that one sample hits can be nearly two steps wide.
    return Pulses(height, 2 * total * step * panel.width, onset)


def with_pulses(
    scheme: PanelScheme,
    panel: Panel,
    defects: Defects,
    local: LocalError,
    allowed: Array,
    resolution: Array | None,
    wanted: Array,
) -> tuple[LocalError, Panel]:
    """`local`, with what pulses add if it passes without them, and where to look for a jump."""
    if resolution is None:
        return local, panel
    step = resolution * scheme.equation.length
    alarming = (allowed + local.noise) / scheme.response(panel, local.memory, step)
    wanted &= (local.excess(allowed) <= 1).all()
    height, area, onset = sample_pulses(
        scheme, panel, defects, resolution, wanted, local.usual_defect, alarming
    )
    effect = jnp.where(height > 0, height * scheme.response(panel, local.memory, area / height), 0)
    return local._replace(error=jnp.maximum(local.error, effect)), onset
