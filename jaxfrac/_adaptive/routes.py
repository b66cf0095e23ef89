"""The ways to solve a boundary problem, and the order in which a call with no rule tries them.

They serve what `shortcut.py` leaves. Shooting is the cheaper where it works, so it goes first,
unless solutions separate too fast for it or the guess is a whole function. Newton's method over the
whole span goes second. Shooting that was skipped or cut short has the last word.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary import Boundary
from .._discretisation import Equation, jacobians
from .._panels import PanelScheme, Points, SharedPoints
from .._problem import Bounded, Goal, Guess
from .._shooting import GlobalNewton, Rule, Secant, Shot, Start
from .._support.arrays import epsilon, select
from .._support.loops import cond, most_of_members, recompute_if, repeat_while
from .._support.status import Status, succeeded
from .control import CheckedSolution, control, first_steering, points_for
from .estimate import capacity_for
from .global_newton import ByGlobalNewton
from .shooting import ByShooting, PanelShots
from .solver import MeshRequest, MeshSolution, Solver, unsolved

# A plain call takes the routes on the host, and a traced one inside its program.
Number = TypeVar("Number", Array, np.ndarray)
_Known = Array | np.ndarray | np.bool_ | np.int32


class Route(NamedTuple):
    """`is_worth_trying(suits_shooting, the first route's status)` works in NumPy and in JAX."""

    rule: Rule
    shots: int
    is_worth_trying: Callable[[_Known, _Known], _Known]


_ALL_SHOTS = 2**30
_SHOOTING = Secant()
ROUTES = (
    # A search that is still going after 24 shots is seldom about to succeed.
    Route(_SHOOTING, 24, lambda suits, _: suits),
    Route(GlobalNewton(), _ALL_SHOTS, lambda suits, _: np.True_),
    Route(_SHOOTING, _ALL_SHOTS, lambda suits, first: ~suits | (first == int(Status.MAX_SHOTS))),
)


class _Place(NamedTuple):
    """Among the `ROUTES`."""

    route: Array
    first_status: Array


class _Either(Solver):
    """One of the two rules. A batch must share `is_newton`, so that this stays a real branch."""

    by_shooting: ByShooting
    by_newton: ByGlobalNewton
    is_newton: Array

    def solve(self, request: MeshRequest) -> MeshSolution:
        def by(solver: Solver, gauss: bool) -> MeshSolution:
            points = points_for(request.scheme.equation, gauss)
            scheme = dataclasses.replace(request.scheme, points=points)
            return solver.solve(request._replace(scheme=scheme))

        return cond(
            self.is_newton,
            lambda: by(self.by_newton, gauss=True),
            lambda: by(self.by_shooting, gauss=False),
        )


class Routes(eqx.Module):
    """A boundary or terminal problem, and where its searches start. Nothing has a derivative.

    `tol` bounds the residual besides, if the user gave one.
    """

    equation: Equation
    boundary: Boundary
    goal: Goal
    start: Start
    guess: Guess
    tol: Array | None
    panels: int = eqx.field(static=True)
    max_shots: int = eqx.field(static=True)

    def by_rule(self, rule: Rule, wanted: Array, shots: Array | int) -> CheckedSolution:
        gauss = isinstance(rule, GlobalNewton)
        solver = self._by_newton() if gauss else self._by_shooting(rule, shots)
        return self._controlled(solver, points_for(self.equation, gauss), wanted)

    def by_any_route(self, wanted: Array) -> CheckedSolution:
        """The `ROUTES` in one program, which holds each rule once, and the control once."""

        def take(
            place: _Place, kept: CheckedSolution, going: Array
        ) -> tuple[_Place, CheckedSolution, Array]:
            # All that are going have come equally far, so a batch shares its route.
            number = most_of_members(jnp.where(going, place.route, 0))
            is_worth = [each.is_worth_trying(suits, place.first_status) for each in ROUTES]
            needed = going & jnp.stack(is_worth)[number]
            kept = recompute_if(needed, lambda: self._improved(kept, number, needed), kept)
            status = kept.solution.status
            following = _Place(number + 1, jnp.where(number == 0, status, place.first_status))
            return following, kept, ~succeeded(status) & (following.route < len(ROUTES))

        suits = self.suits_shooting()
        any_points = points_for(self.equation, jnp.bool(False))
        blank = self._blank(jax.eval_shape(PanelScheme.of, self.equation, any_points))
        nothing = CheckedSolution(
            blank, any_points, jnp.full_like(self.goal.rtol, jnp.inf), jnp.int32(0)
        )
        return repeat_while(take, _Place(jnp.int32(0), blank.status), nothing, wanted)[1]

    def _improved(self, kept: CheckedSolution, number: Array, wanted: Array) -> CheckedSolution:
        """`kept`, or the result of the route with that `number` if it is better."""
        shots = jnp.array([each.shots for each in ROUTES], jnp.int32)[number]
        is_newton = jnp.array([isinstance(each.rule, GlobalNewton) for each in ROUTES])[number]
        by_shooting = self._by_shooting(_SHOOTING, shots)
        solver = _Either(by_shooting.closure, by_shooting, self._by_newton(), is_newton)
        points = points_for(self.equation, is_newton)
        new = self._controlled(solver, SharedPoints(points.degree, None, is_newton), wanted)
        new = new._replace(points=points)
        better = is_better(new.solution.status, new.error, kept.solution.status, kept.error)
        return select(better, new, kept)

    def _by_newton(self) -> ByGlobalNewton:
        return ByGlobalNewton(Bounded(self.boundary), self.guess, self.tol, self.max_shots)

    def _by_shooting(self, rule: Rule, shots: Array | int) -> ByShooting:
        most = jnp.minimum(shots, self.max_shots)
        return ByShooting(Bounded(self.boundary), self.start, self.tol, most, rule)

    def _controlled(self, solver: Solver, points: Points, wanted: Array) -> CheckedSolution:
        scheme = PanelScheme.of(self.equation, points)
        return control(solver, scheme, self.goal, self.panels, self._blank(scheme), wanted)

    def suits_shooting(self) -> Array:
        """Whether nearby solutions separate slowly enough, by df/du along the starting line."""
        if self.guess.function is not None:
            return jnp.bool(False)
        equation = self.equation
        dtype = self.goal.rtol.dtype
        fractions = (jnp.arange(64, dtype=dtype) + 0.5) / 64
        initial = self.boundary.initial_values(self.guess.free)
        states = equation.taylor_terms(equation.slope_response(fractions), initial)
        states = equation.with_all_channels(states)
        jacobian = jacobians(equation.field, equation.times(fractions), states).swapaxes(1, 2)
        # Gershgorin's bound on the eigenvalues of each channel.
        own = jnp.eye(equation.components, dtype=bool)
        orders = equation.integral_orders  # above 2, a negative eigenvalue also brings growth
        bound = jnp.where(own & (orders <= 2), jacobian, abs(jacobian)).sum(axis=-1)
        rates = jnp.where(bound > 0, bound, 0) ** (1 / orders[..., 0])
        growth = rates.max(axis=(1, 2)).mean() * equation.length
        # A shot loses the digits of exp(growth), and must keep those of rtol with some to spare.
        return growth < jnp.clip(jnp.log(self.goal.rtol / epsilon(growth)) - 5, 4, 12)

    def one_shot(self, free: Array) -> Shot:
        """On a mesh of its own, and with no estimate of its error."""
        scheme = PanelScheme.of(self.equation, points_for(self.equation, False))
        steering = first_steering(scheme, self.goal, self.panels, self.panels)
        shots = PanelShots(scheme, Bounded(self.boundary), steering, 0 * self.goal.rtol)
        return shots.shoot(free)[0]

    def _blank(self, scheme: PanelScheme) -> MeshSolution:
        return unsolved(scheme, self.start.first, capacity_for(self.panels), self.max_shots)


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


def is_better(status: Number, error: Number, old_status: Number, old_error: Number) -> Number:
    """Whether a later route's result should replace an earlier one's, in NumPy or in JAX."""

    def rank(status: Number) -> Number | int:
        return sum(place * (status == int(known)) for place, known in enumerate(_TELLING))

    tied = (error == old_error) & (rank(status) > rank(old_status))
    return (status == int(Status.SUCCESS)) | (error < old_error) | tied
