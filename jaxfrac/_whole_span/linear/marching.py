"""Solve the linear equations by marching, in time linear in the panels.

`_linearised/system.py` does the march. The merit of a trial is the length of its *correction* c,
which is the step that its residual calls for by the old linearisation:

    R'(x) c = -R(x + l d).

Unlike a norm of the residual, that does not depend on how the equations are scaled, which matters
in a layer. So a trial costs a march, as the step did. Each gets a turn of its own, and then the
march is compiled once for both.

The iteration has converged once the error after a correction is predicted to be within the
tolerance, from how fast the corrections shrink. It has also converged if they have stopped
shrinking though they are tiny. That last correction is still made.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._linearised import Correction, PanelSystem
from ..._panels import Unknowns
from ..._support.arrays import epsilon, select
from ..._support.loops import recompute_if
from ..._support.status import Status, fail_unless, first_failure
from ..damping import Predicted
from .marching_sizes import Lengths, Sizes, Survey, dependence, is_solved_by_zero
from .stepper import Aim, Beginning, Position, Step, Stepper, Trial, Turn

# However fast the last steps shrank, the next is not trusted to be below this part of the last.
_BEST_CONTRACTION = 1e-3
# Within so many tolerances of zero, against the iterate before it, the solution is zero.
_VANISHED = 100
# So many tolerances of rounding are left to the caller's error estimate.
_MOST_ROUNDING = 64
# A last step may shrink y by this factor, and still be measured against the y before it.
_SHRINKING = 8
_LEAST_TOLERANCE = 8  # roundings


class Marching(Stepper[PanelSystem, Unknowns]):
    """`depends` says whether the rate of each component depends on each other."""

    depends: Array

    damping = Predicted()

    @classmethod
    def of(cls, system: PanelSystem, start: Unknowns) -> "Marching":
        return cls(dependence(system, start))

    def begin(self, equations: PanelSystem, x: Unknowns) -> Beginning[Unknowns]:
        """The first turn finds the residual, and fails if that is not finite."""
        one = jnp.ones((), x.states.dtype)
        sizes = jnp.ones_like(x.states[0, ..., 0])
        response = jnp.zeros(2 * x.free.shape, one.dtype)
        return Beginning(None, Step(x, sizes, one, 0 * one, response), jnp.bool(True))

    def turn(
        self, position: Position[PanelSystem, Unknowns], aim: Aim, wanted: Array
    ) -> Turn[Unknowns]:
        """The correction at x itself is the step, and that at a trial gives its merit."""
        x = position.at.x
        old_step = position.step
        damping = position.damping
        is_trial = ~position.needs_step
        rtol = jnp.maximum(aim.tolerance, _LEAST_TOLERANCE * epsilon(aim.tolerance))
        system = position.at.equations.only_if(wanted)

        point = select(is_trial, x.plus(old_step.change, damping), x)
        defects = system.defects(point)
        survey = Survey.of(system, point, defects, rtol)
        # A full step solves linear equations, and then no second march is needed to show it.
        needed = wanted & ~(is_trial & (damping == 1) & survey.is_negligible)
        assert old_step.response is not None
        no_correction = Correction(jax.tree.map(jnp.zeros_like, x), old_step.response)
        correction, response = recompute_if(
            needed, lambda: system.only_if(needed).correction(x, defects), no_correction
        )

        sizes = Sizes.of(system, point, correction, survey)
        scale = jnp.where(is_trial, old_step.sizes, sizes.as_scale(self.depends))
        judged = jnp.where(is_trial & sizes.outgrow(scale, self.depends), jnp.inf, scale)
        lengths = Lengths.of(system, correction, old_step.change, damping, judged)
        is_finite = jnp.isfinite(lengths.whole) & jnp.isfinite(correction.free).all()
        # A solution that is 0 has no size to make the steps toward it look small.
        has_shrunk = sizes.after[0] <= _VANISHED * rtol * sizes.before[0]
        has_vanished = sizes.after.max() <= _VANISHED * rtol * sizes.before.max()
        is_zero = is_solved_by_zero(system, x, wanted & has_vanished)
        may_be_zero = has_shrunk & (is_zero | ~has_vanished)
        # Any other is judged by what it has become, and not by a start that was far larger.
        own_scale = _SHRINKING * sizes.of_result(system, point, self.depends)
        judged_by = jnp.where(may_be_zero, scale[0], jnp.minimum(scale[0], own_scale))
        change = (sizes.of_correction[0] / judged_by).max()
        leftover, is_settled = _settled(position, change, lengths.whole / old_step.merit, rtol)
        has_converged = is_settled & is_finite

        corrected = jax.tree.map(lambda part: jnp.where(is_zero, 0, part), point.plus(correction))
        trial = Trial(
            x=select(has_converged, corrected, point),
            residual=None,
            merit=jnp.where(is_finite, lengths.whole, jnp.nan),
            curvature=lengths.unpredicted / old_step.merit**2,
            gain=aim.gain,
            leftover=leftover,
            has_converged=has_converged,
        )
        new_step = Step(correction, scale, lengths.whole, old_step.left, response)
        is_singular = survey.is_outgrown(system, sizes.after)
        status = first_failure(
            fail_unless(is_trial | ~is_singular, Status.ILL_CONDITIONED),
            fail_unless(is_trial | is_finite, Status.NON_FINITE),
        )
        return Turn(select(is_trial, old_step, new_step), -defects.free, trial, is_trial, status)


def _settled(
    position: Position[PanelSystem, Unknowns], change: Array, contraction: Array, rtol: Array
) -> tuple[Array, Array]:
    """The error that is left after a correction, and whether that will do.

    The correction moves y by the part `change` of its size, and is `contraction` times the step.
    """
    is_trial = ~position.needs_step
    leftover = change * jnp.where(is_trial, jnp.clip(4 * contraction, _BEST_CONTRACTION, 1), 1)
    is_tiny = change < jnp.maximum(epsilon(change) ** 0.4, _MOST_ROUNDING * rtol)
    is_rounding = is_trial & (contraction > 0.5) & is_tiny
    is_damped = is_trial & (position.damping < 1)
    return leftover, ~is_damped & ((leftover <= rtol) | is_rounding)
