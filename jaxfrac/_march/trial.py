"""Solve one panel of a march, measure its own error, and judge it.

With e that error, the panel passes if its *excess*

    e / (atol + rtol max|y| + the rounding)

is at most 1 in every component. The maximum is over all of y that the march has seen so far.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Block, Initial, Trajectory, growth_reach
from .._local_error import LocalError, defects_at, local_error, with_pulses
from .._panels import Panel, PanelScheme, solve_panel
from .._support.status import Status, code, succeeded
from .cursor import Cursor, Steering

# Panels in a row that may miss their tolerance because they cannot be narrower.
_MAX_FORCED = 8
# A panel's equations are solved to this part of its tolerance, so that what is left does not show
# in the residual of a search.
_SETTLED = 2.0**-11
# In a check, what is left would escape the error estimate.
_SETTLED_IN_CHECK = 2.0**-14
# A rejected panel's y still shows the solution's size if its error is below this part of it.
_CREDIBLE = 1 / 4
# y blows up where its rate, kept up since t0, would have made it this many times as large.
_STEEP = 100
# Until a solve shows better, each component of a large system may reach this part of the largest.
_LEAST_EXPECTED = 1e-2


class PanelProblem(NamedTuple):
    """The equations of one panel, and the initial values whose Taylor terms they hold."""

    panel: Panel
    block: Block
    initial: Initial


class Trial(NamedTuple):
    """A panel that was solved, or failed to be.

    Attributes:
        largest: max |y| on it.
        allowed: the error, for each component.
        excess: the largest of a component, or infinity if the panel failed.
        suspect: the part of it in which to look for a jump of f.
    """

    panel: Panel
    solved: Trajectory
    status: Array
    largest: Array
    local: LocalError
    allowed: Array
    excess: Array
    suspect: Panel

    @property
    def shows_size(self) -> Array:
        """Whether `largest` is worth remembering, even if the panel is rejected."""
        return succeeded(self.status) & (self.local.error < _CREDIBLE * self.largest)


class Verdict(NamedTuple):
    """A panel `is_forced` if it misses its tolerance, but cannot be narrower."""

    is_accepted: Array
    is_forced: Array
    is_stuck: Array


def try_panel(
    scheme: PanelScheme, steering: Steering, at: Cursor, problem: PanelProblem, wanted: Array
) -> Trial:
    panel = problem.panel
    solved, status = _solve(scheme, steering, at, problem, wanted)

    largest = abs(solved.states[0]).max(axis=-1)
    size = _expected(steering, jnp.maximum(at.size_ahead, largest))
    local = local_error(scheme, panel, solved, at.state[0], problem.initial, size)
    allowed = steering.atol + steering.rtol * size

    defects = functools.partial(defects_at, scheme, panel, solved)
    is_new = wanted & succeeded(status) & ~at.on_plan
    local, suspect = with_pulses(
        scheme, panel, defects, local, allowed, steering.resolution, is_new
    )
    excess = jnp.where(succeeded(status), local.excess(allowed).max(), jnp.inf)
    return Trial(panel, solved, status, largest, local, allowed, excess, suspect)


def judge(steering: Steering, at: Cursor, trial: Trial, t0: Array, wanted: Array) -> Verdict:
    passes = trial.excess <= jnp.where(at.on_plan, steering.leniency, 1)
    is_narrowest = trial.panel.is_too_narrow_to_halve(t0)
    is_forced = is_narrowest & (trial.excess > 1) & (at.taken > 0) & (at.forced < _MAX_FORCED)
    is_accepted = wanted & succeeded(trial.status) & (passes | is_forced)
    has_no_other_try = jnp.where(at.on_plan, steering.must_keep_plan, is_narrowest)
    return Verdict(is_accepted, is_forced, ~is_accepted & has_no_other_try)


def why_stuck(scheme: PanelScheme, at: Cursor, trial: Trial) -> Array:
    """The status of a march for which no panel at this place was good enough."""
    y = abs(at.state[0])
    elapsed = scheme.elapsed(trial.panel, 0.0)
    is_steep = abs(at.rate) * elapsed**scheme.equation.alpha > _STEEP * y
    nearly_overflows = y > jnp.finfo(y.dtype).max ** 0.9
    blows_up = ((y >= at.size) & (is_steep | nearly_overflows)).any()

    # If wider first panels had a solution, then f is defined, and only singular at t0.
    is_only_at_start = (at.taken == 0) & (at.size_ahead != y).any()
    is_undefined = (trial.status == code(Status.NON_FINITE)) & ~is_only_at_start
    otherwise = jnp.where(is_undefined, code(Status.NON_FINITE), code(Status.SINGULARITY))
    return jnp.where(blows_up, code(Status.BLOW_UP), otherwise)


def _solve(
    scheme: PanelScheme, steering: Steering, at: Cursor, problem: PanelProblem, wanted: Array
) -> tuple[Trajectory, Array]:
    """The iteration starts from the values at the left edge, held constant."""
    nodes = len(problem.block.times)
    start = Trajectory(
        jnp.repeat(at.state[..., None], nodes, axis=-1),
        jnp.repeat(at.rate[..., None], nodes, axis=-1),
    )
    orders = scheme.orders(problem.panel)
    growth_weight = _growth_weight(scheme, problem.panel, orders)
    scale = _expected(steering, at.size) * scheme.equation.length ** (orders - orders[0])
    is_check = steering.must_keep_plan & at.on_plan
    rtol = steering.rtol * jnp.where(is_check, _SETTLED_IN_CHECK, _SETTLED)
    return solve_panel(problem.block, start, growth_weight, rtol, scale, wanted)


def _growth_weight(scheme: PanelScheme, panel: Panel, orders: Array) -> Array:
    """A df/du above the reciprocal of this is a growth that the panel cannot follow."""
    reach = scheme.points.pick(lambda family: growth_reach(family.nodes).astype(scheme.dtype))
    weight = jnp.minimum(panel.width * reach, scheme.memory_span)[:, None, None, None] ** orders
    past_channels = scheme.equation.delayed_channels
    # A value from the past makes no spurious root.
    return weight.at[:, :, -past_channels:].set(0) if past_channels else weight


def _expected(steering: Steering, size: Array) -> Array:
    """Following each component of a front from its first trace would take countless panels."""
    known = steering.sizes
    if known is None:
        return size
    return jnp.maximum(size, jnp.where(known.any(), known, _LEAST_EXPECTED * size.max()))
