"""The ways to a solution of given accuracy, and the order in which the default tries them.

Shooting is the cheaper where it works, so it goes first, unless solutions separate too fast for it
or the guess is a whole function. Newton's method over the whole span goes second. Shooting that was
skipped or cut short has the last word.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary import Boundary
from .._panels import PanelScheme, Points
from .._shooting import Rule, Secant, Shot, Start
from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, succeeded
from .._volterra import Equation, Initial, jacobians
from .attempt import Goal, Solver, no_attempt
from .closures import Bounded, Given
from .control import Outcome, control, first_steering
from .estimate import capacity_for
from .global_newton import ByGlobalNewton
from .guess import Guess
from .initial_value import ByMarching
from .shooting import ByShooting, PanelShots

# A search that is still going after so many shots is seldom about to succeed.
FIRST_SHOTS = 24


def _points(equation: Equation, gauss: bool | None, is_gauss: Array | None = None) -> Points:
    """One panel of 16 points can follow a growth that would use up all digits of float32."""
    return Points(16 if equation.alpha.dtype == np.float64 else 8, gauss, is_gauss)


class Answer(NamedTuple):
    """An outcome, and the points that it was computed on."""

    outcome: Outcome
    points: Points


def solve_initial(
    equation: Equation, initial: Initial, goal: Goal, panels: int, wanted: Array
) -> Answer:
    nothing_free = jnp.zeros(0, equation.alpha.dtype)
    return _controlled(
        ByMarching(Given(initial)),
        equation,
        _points(equation, False),
        goal,
        panels,
        nothing_free,
        1,
        wanted,
    )


class BoundaryProblem(eqx.Module):
    """A boundary or terminal problem, and where its searches start. Nothing has a derivative.

    `tol` bounds the residual besides, and is infinite if the user gave none.
    """

    equation: Equation
    boundary: Boundary
    goal: Goal
    start: Start
    guess: Guess
    tol: Array
    panels: int = eqx.field(static=True)
    max_shots: int = eqx.field(static=True)

    def by_shooting(self, rule: Rule, wanted: Array, most_shots: Array | int) -> Answer:
        most_shots = jnp.minimum(most_shots, self.max_shots)
        solver = ByShooting(Bounded(self.boundary), self.start, self.tol, most_shots, rule)
        return self._solve(solver, _points(self.equation, False), wanted)

    def by_global_newton(self, wanted: Array) -> Answer:
        solver = ByGlobalNewton(Bounded(self.boundary), self.guess, self.tol, self.max_shots)
        return self._solve(solver, _points(self.equation, True), wanted)

    def by_any_route(self, wanted: Array) -> Answer:
        """All routes in one program. A plain call takes the same steps, a program for each."""

        def turn(first: Array, kept: tuple[Outcome, Array], going: Array) -> Any:
            def then(needed: Array, route: Any, is_gauss: bool, kept: Any) -> Any:
                def compute() -> Any:
                    new = route(needed).outcome
                    better = is_better(
                        new.attempt.status, new.error, kept[0].attempt.status, kept[0].error
                    )
                    return select(better, (new, jnp.bool(is_gauss)), kept)

                return recompute_if(needed, compute, kept)

            shots = jnp.where(first, FIRST_SHOTS, self.max_shots)
            shooting = going & (suits_shooting | ~first)
            kept = then(
                shooting, lambda needed: self.by_shooting(Secant(), needed, shots), False, kept
            )
            cut_short = ~suits_shooting | (kept[0].attempt.status == code(Status.MAX_SHOTS))
            failed = going & first & ~succeeded(kept[0].attempt.status)
            kept = then(failed, self.by_global_newton, True, kept)
            return jnp.bool(False), kept, failed & cut_short & ~succeeded(kept[0].attempt.status)

        suits_shooting = self.suits_shooting()
        scheme = jax.eval_shape(PanelScheme.of, self.equation, _points(self.equation, False))
        blank = no_attempt(scheme, self.start.first, capacity_for(self.panels), self.max_shots)
        nothing = Outcome(blank, jnp.full_like(self.tol, jnp.inf), jnp.int32(0)), jnp.bool(False)
        _, (outcome, is_gauss) = repeat_while(turn, jnp.bool(True), nothing, wanted)
        return Answer(outcome, _points(self.equation, None, is_gauss))

    def suits_shooting(self) -> Array:
        """Whether nearby solutions separate slowly enough, by df/du along the starting line."""
        if self.guess.function is not None:
            return jnp.bool(False)
        equation, dtype = self.equation, self.tol.dtype
        fractions = (jnp.arange(64, dtype=dtype) + 0.5) / 64
        initial = self.boundary.initial_values(self.guess.free)
        states = equation.taylor_terms(equation.slope_response(fractions), initial)
        jacobian = jacobians(equation.field, equation.times(fractions), states).swapaxes(1, 2)
        # Gershgorin's bound on the eigenvalues of each channel.
        own = np.eye(equation.components, dtype=bool)
        orders = equation.integral_orders  # above 2, a negative eigenvalue also brings growth
        bound = jnp.where(own & (orders <= 2), jacobian, abs(jacobian)).sum(axis=-1)
        rates = jnp.where(bound > 0, bound, 0) ** (1 / orders[..., 0])
        growth = rates.max(axis=(1, 2)).mean() * equation.length
        return growth < jnp.clip(jnp.log(self.goal.rtol / epsilon(growth)) - 5, 4, 12)

    def one_shot(self, free: Array) -> Shot:
        """On a mesh of its own, and with no estimate of its error."""
        scheme = PanelScheme.of(self.equation, _points(self.equation, False))
        steering = first_steering(scheme, self.goal, self.panels, self.panels)
        return PanelShots(scheme, Bounded(self.boundary), steering, 0 * self.goal.rtol).shoot(free)[
            0
        ]

    def _solve(self, solver: Solver, points: Points, wanted: Array) -> Answer:
        sizes = self.panels, self.start.first, self.max_shots
        return _controlled(solver, self.equation, points, self.goal, *sizes, wanted)


def _controlled(
    solver: Solver,
    equation: Equation,
    points: Points,
    goal: Goal,
    panels: int,
    free: Array,
    max_shots: int,
    wanted: Array,
) -> Answer:
    scheme = PanelScheme.of(equation, points)
    blank = no_attempt(scheme, free, capacity_for(panels), max_shots)
    return Answer(control(solver, scheme, goal, panels, blank, wanted), points)


# The failures, from the one that tells the user least to the one that tells most.
_TELLING = (
    Status.INVALID_INPUT,
    Status.MAX_SHOTS,
    Status.STEP_FAILED,
    Status.NON_FINITE,
    Status.BLOW_UP,
    Status.STALLED,
    Status.SINGULARITY,
    Status.ILL_CONDITIONED,
    Status.TOO_MANY_PANELS,
    Status.SUCCESS,
)


def is_better(status: Any, error: Any, old_status: Any, old_error: Any) -> Any:
    """Whether a later route's result should replace an earlier one's, in NumPy or in JAX."""

    def rank(status: Any) -> Any:
        return sum(place * (status == int(known)) for place, known in enumerate(_TELLING))

    tied = (error == old_error) & (rank(status) > rank(old_status))
    return (status == int(Status.SUCCESS)) | (error < old_error) | tied
