"""A boundary problem by shooting, where each shot chooses its mesh until the search closes in.

With r the residual and rho the size of its terms, the two searches of a round solve

    r(s) + aside * rho = 0        and, in the check,        r(s) = 0,

each to a quarter of `aside`, which is a small part of the tolerance. So their difference in y shows
how far the problem amplifies what a search leaves. The estimate adds |r| / rho itself, as the
`leftover`, times max|y|.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linearised import PanelSystem
from .._march import Steering, march
from .._panels import Panels, PanelScheme
from .._problem import Bounded
from .._shooting import BestShot, Rule, ShootingMap, Shot, Start, Tolerance, find_root
from .._support.arrays import all_finite, epsilon, select
from .._support.linalg import inverse
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._whole_span import OnPanels
from .solver import MeshRequest, MeshSolution, SearchState, Solver

# From this relative residual on, the best shot's mesh is held, so that the residual is smooth.
_CLOSING_IN = 1e-3
# A held mesh is given up only where its error has grown this much.
_LENIENCY = 30.0
# Shots that end alike though they start this far apart show a resonance, which no mesh will mend.
_RESONANT = 1e-2


class PanelShots(ShootingMap):
    """`skew` is added to the residual, as a part of its scale."""

    scheme: PanelScheme
    closure: Bounded
    steering: Steering
    skew: Array

    def shoot(self, free: Array) -> tuple[Shot, OnPanels]:
        return self._shoot(free, self.steering)

    def shoot_after(self, free: Array, best: Shot, trajectory: OnPanels) -> tuple[Shot, OnPanels]:
        close = best.usable & (abs(best.residual) <= _CLOSING_IN * best.coupled_scale).all()
        held = self.steering._replace(
            plan=trajectory.mesh, leniency=jnp.full_like(self.skew, _LENIENCY)
        )
        return self._shoot(
            free, select(close & (self.steering.plan.count == 0), held, self.steering)
        )

    def nan_trajectory(self) -> OnPanels:
        capacity = self.steering.plan.capacity
        free = self.closure.boundary.start(self.skew).first
        return OnPanels(
            Panels.empty(capacity, self.scheme.dtype), self.scheme.blank(free, capacity)
        )

    def jacobian(self, free: Array, trajectory: OnPanels) -> Array:
        return PanelSystem(self.scheme, trajectory.mesh, self.closure).shooting_jacobian(
            trajectory.solved
        )

    def _shoot(self, free: Array, steering: Steering) -> tuple[Shot, OnPanels]:
        scheme = self.scheme
        boundary = self.closure.boundary
        length = self.scheme.equation.length
        initial = self.closure.initial_values(free)
        mesh, solved, size, status, _ = march(scheme, free, initial, steering)
        curve = PanelSystem(scheme, mesh, self.closure).curve(solved)
        readings = self.closure.read(scheme, curve, solved)
        scale = boundary.residual_scale(readings, size, length)
        residual = boundary.residual(readings) + self.skew * scale
        status = first_failure(status, fail_unless(all_finite(size, residual), Status.NON_FINITE))

        last = jnp.maximum(mesh.count - 1, 0)
        y = solved.states[last, 0]
        nodes = scheme.points.nodes(scheme.dtype)
        slope = (y[:, -1] - y[:, -2]) / ((nodes[-1] - nodes[-2]) * mesh.at(last).width)
        reached: tuple[Array, Array] = select(
            mesh.count > 0, (y[:, -1], slope), (initial[0], initial[1])
        )
        escaped = boundary.escape_residual(initial, *reached, length)
        residual = jnp.where(succeeded(status), residual, escaped)
        shot = Shot(free, residual, status, scale, boundary.free_scale(size, length))
        return shot, OnPanels(mesh, solved)


class ByShooting(Solver):
    closure: Bounded
    start: Start
    tol: Array | None
    most_shots: Array
    rule: Rule = eqx.field(static=True)

    def solve(self, request: MeshRequest) -> MeshSolution:
        previous = request.previous
        eps = epsilon(request.steering.rtol)
        aside = jnp.maximum(request.steering.rtol / 64, 8 * eps)
        skew = jnp.where(request.checking, 0, aside)
        shots = PanelShots(request.scheme, self.closure, request.steering, skew)
        tolerance = Tolerance(
            0.0, aside / 4, eps**0.5, ceiling=jnp.inf if self.tol is None else self.tol
        )

        root = previous.solved.free
        polishing = previous.mesh.count > 0
        first = jnp.where(polishing, root, self.start.first)
        response = previous.search.response
        known = (response[0, 0] != 0) & (len(root) == 1)
        start = dataclasses.replace(
            self.start,
            first=jnp.where(request.wanted, first, jnp.nan),
            second=jnp.where(polishing, root, self.start.second),
            slope=jnp.where(known, 1 / response[0, 0], self.start.slope),
            slope_is_close=known,
            unit_step=self.start.unit_step & ~polishing,
            bracket=self.start.bracket & ~polishing,
        )
        record = previous.search.record
        found = find_root(shots, self.rule, start, tolerance, len(record.table), self.most_shots)
        best = found.best
        earlier = previous.search.leftover
        response = _response(found, response)
        # A Jacobian is exact, and that of a later search lies nearer the root.
        largest = abs(response)
        if found.jacobian is None:
            largest = jnp.maximum(largest, previous.search.largest_response)
        # A resonance that one search has seen stays on record, since the next may not look as far.
        state = SearchState(
            record.extended(found.record.less(skew * best.residual_scale)),
            best.residual - skew * best.residual_scale,
            response,
            jnp.maximum(_leftover(found, aside), jnp.where(earlier > _RESONANT, earlier, 0)),
            largest,
        )
        mesh, solved = found.trajectory
        return MeshSolution(mesh, solved, found.status, state)


def _leftover(found: BestShot, aside: Array) -> Array:
    """The residual that is left, as a part of its scale.

    A search that could not even get `aside` may have met a resonance, where all shots end alike.
    Then it is the distance between those shots that counts.
    """
    best = found.best
    record = found.record

    def size(residuals: Array) -> Array:
        return jnp.nan_to_num(abs(residuals) / best.coupled_scale).max(axis=-1)

    miss = size(best.residual)
    alike = record.usable & (size(record.residuals - best.residual) <= 2 * miss)
    distance = jnp.nan_to_num(abs(record.guesses - best.free) / best.free_scale, posinf=0)
    spread = jnp.where(alike & (miss > aside / 2), distance.max(axis=1), 0).max()
    return jnp.maximum(miss, spread)


def _response(found: BestShot, earlier: Array) -> Array:
    """The inverse of the residual's Jacobian at the root, or else the `earlier` one.

    For one free value, it is from the secant through the nearest shot that is well clear of
    rounding. If none is, and nothing is known, the farthest shot must do.
    """
    best = found.best
    record = found.record
    if found.jacobian is not None:
        response = inverse(found.jacobian)
        return jnp.where(best.usable & all_finite(response), response, earlier)
    rise = jnp.where(record.usable, record.residuals[:, 0] - best.residual[0], 0)
    clear = abs(rise) > 1e3 * epsilon(rise) * best.residual_scale[0]
    chosen = jnp.where(clear.any(), jnp.where(clear, abs(rise), jnp.inf), -abs(rise)).argmin()
    response = (record.guesses[chosen] - best.free) / rise[chosen]
    return jnp.where((clear.any() | (earlier == 0)) & jnp.isfinite(response), response, earlier)
