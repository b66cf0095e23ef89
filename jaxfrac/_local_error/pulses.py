"""Look between a panel's nodes for a pulse of f, which they and their halves would miss alike.

The *defect* is f less the polynomial for F. It is sampled at even steps. A pulse of height h and
area A moves y by about h times the response to a change of F that lasts A / h.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Trajectory, evaluate
from .._panels import Panel, PanelScheme
from .._support.loops import repeat_while
from .indicator import LocalError

_PHASE = 0.382  # of a step, so that no sample falls on a round time, where f may be 0 / 0
_CLEAR = 1e3  # times what a smooth f, or rounding, could explain
_BRIEF = 1 / 8  # of a panel. A node of the check hits a pulse that lasts longer.
_FAINTEST = 1e-5  # of the allowed error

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


class _Sampled(NamedTuple):
    """So far. `onset` is the first place at which a defect was alarming, or else 1."""

    chunks: Array
    height: Array
    total: Array
    onset: Array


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
    usual: Array | float = 0,
    alarming: Array | float = jnp.inf,
    at_once: int = 128,
) -> Pulses:
    """Sample at most `resolution` of the span apart. Only what exceeds the `usual` counts."""
    steps = 1.01 * panel.width / (resolution * scheme.equation.length)
    chunks = jnp.ceil(steps / at_once)
    step = 1 / (chunks * at_once)

    def sample_chunk(so_far: _Sampled, _: None, going: Array) -> tuple[_Sampled, None, Array]:
        places = (so_far.chunks * at_once + jnp.arange(at_once, dtype=step.dtype) + _PHASE) * step
        unusual = abs(defects(jnp.where(going, places, 0.5))).T - usual
        unusual = jnp.where(jnp.isfinite(unusual) & (unusual > 0), unusual, 0)
        first_alarm = jnp.where((unusual > alarming).any(axis=1), places, 1).min()
        following = _Sampled(
            chunks=so_far.chunks + 1,
            height=jnp.maximum(so_far.height, unusual.max(axis=0)),
            total=so_far.total + unusual.sum(axis=0),
            onset=jnp.minimum(so_far.onset, first_alarm),
        )
        return following, None, following.chunks < chunks

    # Nodes that lie closer than the resolution have already seen everything.
    widest_gap = jnp.diff(scheme.points.nodes(step.dtype)).max()
    zeros = jnp.zeros(scheme.equation.components, step.dtype)
    nothing = _Sampled(0 * step, zeros, zeros, 0 * step + 1)
    sampled, _ = repeat_while(sample_chunk, nothing, None, wanted & (steps * widest_gap > 1))

    right = sampled.onset
    left = jnp.where(right < 1, jnp.maximum(right - step, 0), 0)
    onset = Panel(panel.anchor, panel.offset + left * panel.width, (right - left) * panel.width)
    # A pulse that one sample hits can be nearly two steps wide.
    return Pulses(sampled.height, 2 * sampled.total * step * panel.width, onset)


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
    # The check would miss it too, so nothing would show how far the equation amplifies it. A clear
    # pulse is therefore followed up even if it looks harmless. Noise is no pulse: it is not brief.
    is_brief = area < _BRIEF * height * panel.width
    least = jnp.maximum(_CLEAR * local.noise, _FAINTEST * allowed)
    is_clear = is_brief & (height > _CLEAR * local.usual_defect) & (effect > least)
    effect = jnp.where(is_clear, jnp.maximum(effect, 2 * (allowed + local.noise)), effect)
    return local._replace(error=jnp.maximum(local.error, effect)), onset
