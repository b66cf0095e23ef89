"""The equations of the whole span with p as one more unknown, and one more equation.

That says that the point lies on a *plane* across the curve (Keller, 1977):

    R(x, p) = 0,        n . (y - y_0) + n_p (p - p_0) = 0.

Their Jacobian is regular at a fold, where R' alone is singular. So its matrix is factored whole:
the condensed one of `Dense`, with a column for dR/dp and a row for the plane.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._support.derivatives import directional, transpose
from .._support.linalg import sign_of_factors, solve_factored
from .._whole_span import (
    Aim,
    Condensed,
    Dense,
    InOneTurn,
    Iterate,
    Linearisation,
    Mesh,
    MeshEquations,
    OwnMesh,
    Step,
)
from .family import Family


class Vector(NamedTuple):
    """A point of the curve, or a direction."""

    x: Iterate
    p: Array

    def plus(self, other: "Vector", amount: Array | float) -> "Vector":
        return Vector(self.x.plus(other.x, amount), self.p + amount * other.p)

    def times(self, factor: Array) -> "Vector":
        return Vector(self.x.times(factor), factor * self.p)


class Metric(NamedTuple):
    """Lengths are mean squares of y and p, each over its scale. That of y is for each component."""

    of_y: Array
    of_p: Array

    def inner(self, mesh: Mesh, a: Vector, b: Vector) -> Array:
        products = a.x.y * b.x.y / self.of_y[:, None, None] ** 2
        return (mesh.quadrature_weights * products).sum() + a.p * b.p / self.of_p**2

    def length(self, mesh: Mesh, a: Vector) -> Array:
        return jnp.sqrt(self.inner(mesh, a, a))

    def unit(self, mesh: Mesh, a: Vector) -> Vector:
        return a.times(1 / self.length(mesh, a))


class Plane(NamedTuple):
    """It passes `through` a point. Both vectors lie on the `mesh`, which has the breaks there."""

    mesh: OwnMesh
    through: Vector
    normal: Vector
    metric: Metric

    def weights(self, mesh: Mesh) -> Array:
        """n, on any mesh."""
        own: Mesh = self.mesh
        normal = own.transfer(self.normal.x.y, mesh)
        return mesh.quadrature_weights * normal / self.metric.of_y[:, None, None] ** 2


class Border(NamedTuple):
    """dR/dp, and the plane's n."""

    in_p: Iterate
    weights: Array


class Bordered(Dense):
    """It solves for dx within the `plane`, at this `p`, and leaves dp to `both`."""

    family: Family
    p: Array
    plane: Plane

    def with_border(
        self, system: Condensed, matrix: Array, row_scales: Array
    ) -> tuple[Array, Border]:
        mesh = system.equations.mesh

        def residual(p: Array) -> Iterate:
            return MeshEquations.untabulated(self.family.problem(p), mesh).residual(system.x)

        border = Border(
            directional(residual, self.p, jnp.ones_like(self.p)), self.plane.weights(mesh)
        )

        def across_plane(vector: Array) -> Array:
            return (border.weights * system.expand(vector, None)[0].y).sum()

        row = transpose(across_plane, system.zeros())(jnp.ones_like(self.p))
        # A change dp acts as the right side -dp dR/dp does.
        column = _condensed_right(system, row_scales, border, border.in_p)
        column = column.at[-1].add(self.plane.normal.p / self.plane.metric.of_p**2)
        return jnp.column_stack([jnp.vstack([matrix, row]), column]), border

    def inverse(self, at: Linearisation, right: Iterate) -> Iterate:
        return self.both(at, right, 0).x

    def both(self, at: Linearisation, right: Iterate, of_plane: Array | float) -> Vector:
        factors = at.factors
        system = self.system(at)
        condensed = _condensed_right(system, factors.row_scales, factors.border, right)
        found = solve_factored(factors.lu, condensed.at[-1].add(of_plane))
        remaining = right.plus(factors.border.in_p, -found[-1])
        return Vector(system.expand(found[:-1], remaining)[0], found[-1])

    def weights_of_p(self, at: Linearisation) -> Iterate:
        """The w for which the right side r gives  dp = w . r."""
        factors = at.factors
        last = jnp.zeros(len(factors.row_scales) + 1, self.p.dtype).at[-1].set(1)
        given = self.system(at), factors.row_scales, factors.border
        to_right = transpose(functools.partial(_condensed_right, *given), at.x)
        return to_right(solve_factored(factors.lu, last, transposed=True))

    def tangent(self, at: Linearisation) -> Vector:
        """Of the curve, on the side of the plane to which its normal points."""
        return self.both(at, at.x.times(0), 1)

    def orientation(self, at: Linearisation) -> Array:
        """The sign of the bordered determinant. It changes at a branch point, and not at a fold."""
        return sign_of_factors(at.factors.lu)


def _condensed_right(system: Condensed, row_scales: Array, border: Border, right: Iterate) -> Array:
    """For the scaled rows of the matrix, and then for that of the plane."""
    across_plane = (border.weights * system.expand(None, right)[0].y).sum()
    return -jnp.append(row_scales * system.defect(None, right), across_plane)


# To Newton's method, p is the last of the free values.


def packed(vector: Vector) -> Iterate:
    return vector.x._replace(free=jnp.append(vector.x.free, vector.p))


def unpacked(x: Iterate) -> Vector:
    return Vector(x._replace(free=x.free[:-1]), x.free[-1])


class OnPlane(eqx.Module):
    """What `newton` asks of its equations."""

    family: Family
    plane: Plane

    def at(self, p: Array) -> MeshEquations:
        mesh = self.family.carried(self.plane.mesh, self.plane.through.p, p)
        return MeshEquations.of(self.family.problem(p), mesh)

    def residual(self, x: Iterate) -> Iterate:
        point = unpacked(x)
        mesh, through, normal, metric = self.plane
        distance = metric.inner(mesh, normal, point.plus(through, -1))
        return packed(Vector(self.at(point.p).residual(point.x), distance))


class _Factored(NamedTuple):
    solver: Bordered
    at: Linearisation


class OnPlaneSolver(InOneTurn[OnPlane]):
    """What `newton` asks of its linear solver. Its merit is the length of a step in y and p."""

    def factorise(self, equations: OnPlane, x: Iterate) -> _Factored:
        point = unpacked(x)
        solver = Bordered(equations.family, point.p, equations.plane)
        own = equations.at(point.p)
        return _Factored(solver, Linearisation(own, point.x, solver.factorise(own, point.x)))

    def step(self, at: Linearisation[OnPlane], residual: Iterate, aim: Aim, wanted: Array) -> Step:
        change = at.factors.solver.both(at.factors.at, *unpacked(residual.times(-1)))
        step = Dense().step_of(at.factors.at._replace(x=unpacked(at.x).x), change.x)
        merit = self._with_p(at, step.merit, change.p)
        return Step(packed(change), step.sizes, merit, 0 * merit)

    def merit(self, at: Linearisation[OnPlane], residual: Iterate, sizes: Array) -> Array:
        change = at.factors.solver.both(at.factors.at, *unpacked(residual))
        return self._with_p(at, Dense().length(change.x, sizes), change.p)

    def _with_p(self, at: Linearisation[OnPlane], of_y: Array, change: Array) -> Array:
        size = size_of_p(unpacked(at.x).p, at.factors.solver.plane.metric)
        return jnp.hypot(of_y, change / size)


def size_of_p(p: Array, metric: Metric) -> Array:
    """Against which its error counts. Near 0 that is a thousandth of p_span."""
    return jnp.maximum(abs(p), 1e-3 * metric.of_p)
