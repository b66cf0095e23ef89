"""The collocation equations of the whole span with their conditions, and their linearisation.

With the free initial values s, their Taylor terms T, the integrals W and J = df/du, a `correction`
for the `defects` (c, a, b) solves

    C (ds, du, dF) = c,        du - T ds - W dF = a,        dF - J du = b,

where C holds the conditions' rows. The last two are marched panel by panel, for a particular
solution to each right side and a homogeneous one to each free value, and the first is met at the
end. No large matrix appears, and time and memory are linear in the panels.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Initial, Trajectory
from .._march import Events
from .._panels import (
    Curve,
    History,
    Panel,
    Panels,
    PanelScheme,
    Unknowns,
    scan_panels,
    solve_linearised,
)
from .._support.linalg import solve
from .godunov import combined, march_columns, particular_plus

Outputs = TypeVar("Outputs")


class Closure(eqx.Module):
    """What fixes the initial values: as many conditions as there are free values."""

    @abc.abstractmethod
    def initial_values(self, free: Array) -> Initial:
        """It must be affine."""

    @abc.abstractmethod
    def residual(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Array: ...

    @abc.abstractmethod
    def residual_scale(
        self, scheme: PanelScheme, curve: Curve, solved: Unknowns, size: Array
    ) -> Array:
        """The change in the residual when y changes by about `size`."""

    @abc.abstractmethod
    def free_scale(self, size: Array, length: Array) -> Array:
        """The change in the free values that changes y by about `size`."""


class Correction(NamedTuple):
    """`response` is the derivative of the free values in the residual, which comes with it."""

    change: Unknowns
    response: Array


class PanelSystem(eqx.Module):
    """A problem on one mesh."""

    scheme: PanelScheme
    mesh: Panels
    closure: Closure
    events: Events | None = None

    def only_if(self, wanted: Array) -> "PanelSystem":
        """Unless `wanted`, a system with no panels, which costs a batch nothing."""
        mesh = self.mesh._replace(count=jnp.where(wanted, self.mesh.count, 0))
        return PanelSystem(self.scheme, mesh, self.closure, self.events)

    def curve(self, x: Unknowns) -> Curve:
        points = self.scheme.points
        equation = self.scheme.equation
        y0 = equation.start(self.closure.initial_values(x.free))
        jumps = None if self.events is None else self.events.at_left_edges(self.mesh)
        return Curve.of(self.mesh, points, equation.leading_power, y0, x.states[:, 0], jumps)

    def conditions(self, x: Unknowns) -> Array:
        """Their residual."""
        return self.closure.residual(self.scheme, self.curve(x), x)

    def scale_of_conditions(self, x: Unknowns, size: Array) -> Array:
        return self.closure.residual_scale(self.scheme, self.curve(x), x, size)

    def typical_sizes(self, x: Unknowns) -> tuple[Array, Array]:
        """Of each component, and of each free value. None is zero."""
        size = self.curve(x).size
        size = jnp.where(size > 1e-8 * size.max(), size, jnp.where(size.max() > 0, size.max(), 1))
        return size, self.closure.free_scale(size, self.scheme.equation.length)

    def earlier_units(self) -> Array:
        """The history's unit as it enters each panel."""
        units = self.scheme.unit(self.mesh.all)
        return jnp.pad(units[:-1], (1, 0))

    def defects(self, x: Unknowns, differentiable: bool = False) -> Unknowns:
        """-R(x): how far `x` is from solving each equation, as the change that it asks for."""
        scheme = self.scheme
        initial = self.closure.initial_values(x.free)

        def step(
            history: History, inputs: tuple[Panel, Array, Array]
        ) -> tuple[History, Trajectory]:
            panel, states, rates = inputs
            block, after = scheme.open(panel, initial, history)
            defects = Trajectory(block.states(rates) - states, block.rates(states) - rates)
            return after(Trajectory(states, rates)), defects

        defects = self.along(step, scheme.empty_history(), x.trajectory, differentiable)
        return Unknowns(-self.conditions(x), *defects)

    def along(
        self,
        step: Callable[..., tuple[object, Outputs]],
        carry: object,
        arrays: tuple[object, ...],
        differentiable: bool,
    ) -> Outputs:
        """The outputs of a scan over each panel with its entries of `arrays`."""
        inputs = self.mesh.all, *arrays
        inputs = self.mesh.repeating_last(inputs) if differentiable else inputs
        return scan_panels(step, carry, inputs, self.mesh.count, differentiable)[1]

    def correction(self, at: Unknowns, defects: Unknowns, exact: bool = False) -> Correction:
        """The change that removes `defects` from the equations linearised `at` these unknowns.

        Unless `exact`, an infinite df/du counts as zero. It would pin Newton's iterate where it is.
        """
        change, response = self.corrections(at, jax.tree.map(lambda x: x[None], defects), exact)
        return Correction(jax.tree.map(lambda x: x[0], change), response)

    def corrections(self, at: Unknowns, defects: Unknowns, exact: bool = False) -> Correction:
        """The same for several `defects` along a first axis, in one march."""
        columns = self._march(at, defects, exact, renormalise=True)
        count = len(at.free)
        identity = jnp.eye(count, dtype=at.free.dtype)
        if not count:
            return Correction(columns, identity)
        changes = self._changes_of_conditions(at, columns)
        right = jnp.hstack([identity, defects.free.T - changes[:, count:]])
        for_residuals, amounts = jnp.split(solve(changes[:, :count], right), [count], axis=1)
        response = combined(for_residuals.T, columns.free[:count]).T
        return Correction(particular_plus(amounts, columns), response)

    def shooting_jacobian(self, at: Unknowns) -> Array:
        """The derivative of the residual in the free values, along the solution `at`."""
        none = jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), at)
        return self._changes_of_conditions(at, self._march(at, none, False, renormalise=False))

    def taylor_change(self, panel: Panel, at: Unknowns, free: Array) -> Array:
        """What a change of the `free` values adds to the states."""
        initial = jax.jvp(self.closure.initial_values, (at.free,), (free,))[1]
        return self.scheme.taylor_terms(panel, initial)

    def _changes_of_conditions(self, at: Unknowns, columns: Unknowns) -> Array:
        return jax.vmap(lambda x: jax.jvp(self.conditions, (at,), (x,))[1], out_axes=1)(columns)

    def _march(self, at: Unknowns, defects: Unknowns, exact: bool, renormalise: bool) -> Unknowns:
        """The homogeneous solutions and then the particular ones, along the first axis."""
        scheme = self.scheme
        count = len(at.free)
        total = count + len(defects.free)
        size, free_scale = self.typical_sizes(at)

        def advance(
            columns: _Columns, inputs: tuple[Panel, Array, Array, Trajectory]
        ) -> tuple[_Columns, Trajectory, Array | None]:
            panel, unit, states, right = inputs
            block = scheme.block(panel, states)
            jacobian = block.jacobian(states)
            jacobian = jacobian if exact else jnp.where(jnp.isfinite(jacobian), jacobian, 0)
            # The homogeneous columns have no right side.
            shift, source = (jnp.pad(x, [(count, 0)] + (x.ndim - 1) * [(0, 0)]) for x in right)
            history = History(unit, columns.polynomial, columns.exponentials)
            past, history_after = scheme.enter(panel, history)
            if count:
                shift += jax.vmap(lambda free: self.taylor_change(panel, at, free))(columns.free)
            change = Trajectory(*solve_linearised(block, jacobian, shift + past, source))
            y = (change.states[:, 0] / size[:, None]).reshape(total, -1)
            measures = jnp.hstack([y, columns.free / free_scale]) if renormalise else None
            return _Columns.of(columns.free, history_after(change.rates)), change, measures

        # At the size of the solution, the squares of their measures cannot overflow.
        free = jnp.eye(total, count, dtype=size.dtype) * (free_scale if renormalise else 1)
        start = _Columns.of(free, scheme.empty_history(total))
        by_panel = jax.tree.map(lambda x: x.swapaxes(0, 1), defects.trajectory)
        inputs = self.mesh.all, self.earlier_units(), at.states, by_panel
        end, values = march_columns(advance, start, count, inputs, self.mesh.count)
        return Unknowns(end.free, *values)


class _Columns(NamedTuple):
    """Solutions of the linear equations as far as they have come: free values, and history."""

    free: Array
    polynomial: Array
    exponentials: Array

    @classmethod
    def of(cls, free: Array, history: History) -> "_Columns":
        """The history's unit is no part of a linear combination."""
        return cls(free, history.polynomial, history.exponentials)
