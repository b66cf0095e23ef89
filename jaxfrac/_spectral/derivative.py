"""The derivative of a solution, from the linearised equations on the fine mesh, and its check."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._boundary import Boundary
from .._panels import Panels
from .._problem import PanelSolution, balanced_direction
from .._results import PanelValues
from .._support.arrays import epsilon, largest
from .._support.derivatives import constant, differentiable_if, directional, implicit, replayed
from .._support.probes import Probe, nan_derivative_if, when_differentiated
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Equation, Initial, data_or_zero, zero_unless
from .equations import Equations, Integrals, NodalValues
from .estimate import Misfit
from .krylov import krylov
from .solve import CheckedIterate, WholeSpan

_ITERATIONS = 192
# Of rtol. A derivative may be off by 100, and the rest is room for one that the others hide.
_ALLOWED = 25
# A linear solve aims at this part of rtol, and will do at so many times that.
_SETTLED, _SLACK = 2.0**-7, 2.0**11

Inputs = tuple[Equation, Initial | Boundary]


class _Point(NamedTuple):
    """What a solve leaves for its derivative. `in_order` is d(`integrals`) / d(order)."""

    equations: Equations
    integrals: Integrals
    in_order: Integrals
    sizes: Array
    rtol: Array
    success: Array


def on_panels(task: WholeSpan, inputs: Inputs, found: CheckedIterate) -> PanelSolution:
    """The solution, differentiable in the equation and the conditions.

    Where it is differentiated, the status also says whether the mesh resolves the derivative.
    """

    def check(inputs: Inputs, probe: Probe, point: _Point, x: Array, gain: Array, _: Any) -> Any:
        point = point._replace(in_order=_in_order(point.equations, x))
        resolved = _is_resolved(_Linearised(inputs, point, x), probe, gain, task.samples)
        return resolved | ~point.success, point.in_order

    success, unknown = succeeded(found.status), jax.tree.map(lambda x: x * jnp.nan, found.integrals)
    point = _Point(found.equations, found.integrals, unknown, found.sizes, task.goal.rtol, success)
    resolved, in_order = when_differentiated(
        check, inputs, point, found.x, found.gain, (jnp.bool(True), unknown)
    )

    # A failed member is differentiated as D^alpha y = 0 with zero data.
    equation, conditions = zero_unless(success, inputs[0]), differentiable_if(success, inputs[1])
    given = (equation, conditions), point._replace(in_order=in_order)
    x, values = nan_derivative_if(~resolved, implicit(_tangent, given, (found.x, found.values)))

    t0, t1, y = *differentiable_if(success, (equation.t0, equation.t1)), values.states[0]
    initial = (
        conditions.initial_values(values.free) if isinstance(conditions, Boundary) else conditions
    )
    mesh = Panels.between(t0, jnp.asarray(found.equations.level.edges, x.dtype) * (t1 - t0))
    on_nodes = PanelValues.of(
        mesh, y.swapaxes(0, 1), found.equations.split(x)[1].swapaxes(0, 1), t0, t1
    )
    status = first_failure(found.status, fail_unless(resolved, Status.ROUGH_DERIVATIVE))
    return PanelSolution(
        initial, on_nodes, status, found.error, mesh.count, found.record, found.values.residual
    )


def _tangent(given: tuple[Inputs, _Point], solution: tuple[Array, NodalValues], change: Any) -> Any:
    (inputs, point), x = given, data_or_zero(given[1].success, solution[0])

    def again(moved: tuple[Equation, Array]) -> Any:
        """Only a higher derivative needs to know how these were made."""
        equations = Equations.on(point.equations.level, moved[0], inputs[1], None)
        integrals = equations.integrals(equations.split(moved[1])[1])
        return equations.weights, equations.slope_weights, integrals, _in_order(equations, moved[1])

    old = point.equations
    chord, known = data_or_zero(point.success, (old.chord, (point.integrals, point.in_order)))
    parts: Any = replayed(again, (inputs[0], x), (old.weights, old.slope_weights, *known))
    equations, sizes = (
        Equations(*inputs, chord, *parts[:2]),
        jnp.where(point.success, point.sizes, 1),
    )
    at = _Linearised(
        inputs,
        point._replace(equations=equations, integrals=parts[2], in_order=parts[3], sizes=sizes),
        x,
    )
    return at.respond(change[0])


def _in_order(equations: Equations, x: Array) -> Integrals:
    """As plain data, it spares reverse mode the transpose of the weights."""

    def integrals(shift: Array) -> Integrals:
        shifted = dataclasses.replace(equations.equation, alpha=equations.equation.alpha + shift)
        return Equations.on(equations.level, shifted, equations.conditions, None).integrals(
            equations.split(x)[1]
        )

    zero = jnp.zeros((), x.dtype)
    return jax.jvp(integrals, (zero,), (zero + 1,))[1]


class _Gated(Equations):
    """Unless `alive`, the initial values are zero, and no derivative passes the conditions."""

    alive: Array = dataclasses.field(kw_only=True)

    def initial_values(self, free: Array) -> Initial:
        return data_or_zero(self.alive, super().initial_values(differentiable_if(self.alive, free)))

    def residual(self, *given: Any) -> Array:
        return data_or_zero(self.alive, super().residual(*differentiable_if(self.alive, given)))


class _Linearised:
    """The equations at their solution `x`."""

    def __init__(self, inputs: Inputs, point: _Point, x: Array) -> None:
        self.inputs, self.point, self.x = inputs, point, x
        self.equations = self.moved(inputs)
        self.scales = constant(self.equations.scales(point.sizes))
        (_, self.values), self.pointwise = jax.linearize(self.equations.defect, x, point.integrals)

    def moved(self, inputs: Inputs) -> Equations:
        """With the weights as they were."""
        old = self.point.equations
        return _Gated(*inputs, old.chord, old.weights, old.slope_weights, alive=self.point.success)

    def product(self, step: Array) -> tuple[Array, NodalValues]:
        """The change of the defect and of the values, for a `step` in x."""
        return self.pointwise(step, self.equations.integrals(self.equations.split(step)[1]))

    def forcing(self, change: Inputs) -> tuple[Array, NodalValues]:
        """The same for a `change` of the inputs."""
        point, direction = (
            (self.inputs, self.point.integrals),
            (change, self._change_of_integrals(change[0])),
        )
        return directional(
            lambda moved: self.moved(moved[0]).defect(self.x, moved[1]), point, direction
        )

    def respond(self, change: Inputs) -> tuple[Array, NodalValues]:
        """How x and the values follow a `change` of the inputs."""
        defect, moved = self.forcing(change)
        step = self._solve(-defect)
        return step, jax.tree.map(jnp.add, moved, self.product(step)[1])

    def _change_of_integrals(self, change: Equation) -> Any:
        equation, terms = self.inputs[0], []
        if change.alpha is not None or change.lower_orders is not None:
            d_orders = directional(lambda moved: moved.integral_orders, equation, change)
            terms.append(self.point.in_order.times(d_orders, d_orders))
        if change.t0 is not None or change.t1 is not None:
            stretch = directional(lambda moved: moved.length, equation, change) / equation.length
            orders = equation.integral_orders
            terms.append(self.point.integrals.times(orders * stretch, (orders - 1) * stretch))
        if not terms:
            return jax.tree.map(lambda _: None, self.point.integrals)
        return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *terms)

    def _solve(self, right: Array) -> Array:
        """In either mode, to any order. A solve that fails gives NaN."""
        rtol, wanted = constant(self.point.rtol), self.point.success
        aim = jnp.maximum(_SETTLED * rtol, 16 * epsilon(rtol))

        def solver(scales: Array) -> Callable[[Any, Array], Array]:
            def solve(product: Callable[[Array], Array], right: Array) -> Array:
                size = abs(right * scales).sum()  # a derivative may be too small to be squared
                x, left = krylov(
                    product,
                    right,
                    scales / jnp.where(size > 0, size, 1),
                    0,
                    aim,
                    _ITERATIONS,
                    wanted,
                )
                return jnp.where(wanted & ~(left <= _SLACK * aim), jnp.nan, x)

            return solve

        # The adjoint is small near t0 by itself. Scaling it up there would only show rounding.
        solvers = (
            solver(self.scales),
            solver(1 / constant(self.equations.scales(self.point.sizes, graded=False))),
        )
        return lax.custom_linear_solve(lambda step: self.product(step)[0], right, *solvers)


def _is_resolved(at: _Linearised, probe: Probe, gain: Array, samples: int) -> Array:
    """Whether the derivative is accurate along a direction in which every input counts alike."""
    equations, sizes = at.equations, at.point.sizes

    def misfit(moved: tuple[Inputs, Array, NodalValues]) -> Misfit:
        own, (free, states, _) = at.moved(moved[0]), moved[2]
        return Misfit.of(own, own.initial_values(free)[0], states, own.split(moved[1])[1], samples)

    level = equations.level
    wide = np.s_[..., (level.widths > level.widths[-1] / 2).argmax() :, :: level.degree // 4]
    fractions = jnp.asarray(level.places(level.family.nodes)[wide].ravel(), sizes.dtype)
    states = at.values.states[wide].reshape(*at.values.states.shape[:2], -1)
    direction, share = balanced_direction(
        probe, at.inputs, fractions, states, at.values.free, sizes
    )
    d_x, d_values = at.respond(direction)
    found = directional(misfit, (at.inputs, at.x, at.values), (direction, d_x, d_values))
    # With no coarse solution to compare with, what the polynomials miss counts as a defect too.
    error = gain * (
        found.between_nodes(equations.equation.alpha) + found.effect_of_defects(equations)
    )
    size = (largest(d_values.states[0]) / sizes).max()
    return share * (error / sizes).max() <= _ALLOWED * at.point.rtol * size
