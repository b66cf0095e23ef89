"""Where a march goes after a trial: on from an accepted panel, or again from a rejected one."""

import jax.numpy as jnp
from jax import Array

from .._local_error import Clues, find_jump, find_kink, is_continuous
from .._panels import Panel, PanelScheme
from .._support.arrays import epsilon, select
from .._support.status import succeeded
from . import widths
from .cursor import Cursor, Steering
from .trial import Trial

# Kinks tend to come in rows, as in a table. So after one, the first trial is at most this many
# times as wide as the stretch before it.
_AFTER_A_KINK = 2.5


def past_panel(at: Cursor, trial: Trial, is_forced: Array) -> Cursor:
    """At the right edge of an accepted panel."""
    panel = trial.panel
    width = widths.after_acceptance(panel, trial.excess, at.rejections)
    return at._replace(
        proposal=Panel(panel.anchor, panel.offset + panel.width, width),
        taken=at.taken + 1,
        rejections=widths.Rejections.none(width),
        forced=jnp.where(is_forced, at.forced + 1, 0),
        state=trial.solved.states[..., -1],
        rate=trial.solved.rates[:, -1],
        size=jnp.maximum(at.size, trial.largest),
    )


def past_stop(scheme: PanelScheme, steering: Steering, at: Cursor, may_be_kink: bool) -> Cursor:
    """The stop that the march has reached becomes its anchor."""
    anchored = _anchored(scheme, steering, at, at.stop)
    if not may_be_kink:
        return anchored
    width = jnp.minimum(anchored.proposal.width, _AFTER_A_KINK * (at.stop - at.proposal.anchor))
    after_kink = Panel.after(at.stop, width, is_kink=True)
    is_kink = is_continuous(scheme, at.stop, at.state)
    return anchored._replace(proposal=select(is_kink, after_kink, anchored.proposal))


def after_rejection(
    scheme: PanelScheme, steering: Steering, at: Cursor, trial: Trial, wanted: Array
) -> Cursor:
    """Try a narrower panel, or one that ends at a kink or a jump of f, or starts at a jump."""
    panel = trial.panel
    width = widths.after_rejection(panel, trial.excess, at.rejections)
    again = at._replace(
        proposal=panel._replace(width=width),
        stop=jnp.where(at.on_plan, steering.stop_after(panel.anchor, scheme.equation.t1), at.stop),
        on_plan=jnp.bool(False),
        rejections=widths.Rejections(at.rejections.number + 1, panel.width, trial.excess),
    )

    is_searched = wanted & ~at.on_plan & succeeded(trial.status)
    clues = Clues(panel, at.state, trial.local, trial.allowed)
    jump = find_jump(scheme, clues._replace(panel=trial.suspect), is_searched)
    has_no_jump = jnp.isnan(jump)
    if steering.resolution is not None:
        is_searched &= has_no_jump
        kink = find_kink(scheme, clues, is_searched)
        again = select(jnp.isnan(kink), again, at._replace(proposal=panel, stop=kink))

    ahead = (jump - panel.anchor) - panel.offset
    is_on_edge = ahead <= widths.ON_EDGE * epsilon(jump) * (abs(panel.anchor) + panel.offset)
    from_jump = _anchored(scheme, steering, at, jump)
    up_to_jump = at._replace(proposal=panel, stop=jump)
    return select(has_no_jump, again, select(is_on_edge, from_jump, up_to_jump))


def _anchored(scheme: PanelScheme, steering: Steering, at: Cursor, anchor: Array) -> Cursor:
    return at.anchored(anchor, steering.stop_after(anchor, scheme.equation.t1))
