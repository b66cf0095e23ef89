"""What delays add to a march: their channels, and an edge at each image of a breakpoint.

An image is known before a panel is solved, so it just becomes the cursor's stop.
"""

import jax.numpy as jnp
from jax import Array

from ..._discretisation import Block
from ..._panels import Curve, Panel
from ..._support.arrays import select
from ..cursor import Cursor
from ..feature import Feature, Turn
from .breakpoints import Breakpoints
from .channels import empty_trail, extended, with_delays

_LOOK_AHEAD = 3  # widths, so that no sliver is left between the trial and an image


class WithDelays(Feature[Breakpoints, Curve]):
    """Its log is the trail."""

    name = "delays"
    brings_kinks = True

    def first_note(self, at: Cursor) -> Breakpoints:
        return Breakpoints.first(self.scheme.equation, self._lowest_order(at.proposal))

    def empty_log(self, capacity: int) -> Curve | None:
        return empty_trail(self.scheme, capacity)

    def before_trial(self, at: Cursor, going: Array) -> Cursor:
        left = at.proposal.anchor + at.proposal.offset
        width = jnp.minimum(at.proposal.width, self.steering.widest)
        right = jnp.minimum(left + _LOOK_AHEAD * width, at.stop)
        image = self.note(at).next_image(self.scheme.equation, left, right, going & ~at.on_plan)
        return at._replace(stop=jnp.minimum(at.stop, image))

    def block(self, at: Cursor, panel: Panel, block: Block, log: Curve) -> Block:
        return with_delays(self.scheme, panel, block, at.state[0], log)

    def after_trial(self, turn: Turn, log: Curve) -> tuple[Turn, Curve]:
        start = turn.before.state[0]
        y = turn.trial.solved.states[0]
        trail = extended(log, turn.trial.panel, start, y, turn.is_accepted)
        return turn._replace(after=self._with_new_anchor(turn)), trail

    def _with_new_anchor(self, turn: Turn) -> Cursor:
        """If this turn has set an anchor, note the lowest power that y holds there."""
        breakpoints = self.note(turn.before)
        proposal = turn.after.proposal
        has_moved = proposal.anchor != turn.before.proposal.anchor
        is_new = ~turn.before.on_plan & (has_moved | turn.has_jumped)

        # F jumps where y did a delay ago, though f at a fixed state shows nothing.
        of_source = breakpoints.source_power(self.scheme.equation, proposal.anchor)
        rate_jumps = proposal.is_singular | (of_source == 0)
        of_rate = jnp.where(rate_jumps, 0, jnp.where(jnp.isinf(of_source), 1, of_source))
        order = self._lowest_order(proposal)
        power = jnp.where(turn.has_jumped, 0, order + of_rate)
        breakpoints = breakpoints.with_anchor(
            proposal.anchor, power, order, self.steering.rtol, is_new
        )

        singular = Panel.after(proposal.anchor, proposal.width)
        after = turn.after._replace(proposal=select(is_new & rate_jumps, singular, proposal))
        return self.with_note(after, breakpoints)

    def _lowest_order(self, panel: Panel) -> Array:
        """At the left edge."""
        return self.scheme.orders(panel._replace(width=0 * panel.width))[0].min()
