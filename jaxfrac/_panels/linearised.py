"""The collocation equations of the whole span with their conditions, and their linearisation.

The linear equations are marched panel by panel, for a particular solution and for one homogeneous
solution to each free value. After each panel the homogeneous ones are orthonormalised and projected
out of the particular one (Godunov 1961, Conte 1966), so that no growth can swamp it. The conditions
are met at the end. No large matrix appears, and time and memory are linear in the panels.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.arrays import einsum
from .._support.derivatives import directional, implicit
from .._support.linalg import solve
from .._support.loops import fori_loop
from .._volterra import Block, Initial
from .curve import Curve
from .history import History
from .loops import scan_panels
from .mesh import Panel, Panels
from .panel_solve import solve_linearised
from .scheme import PanelScheme, Unknowns


class Closure(eqx.Module):
    """What fixes the initial values: as many conditions as there are free values."""

    @abc.abstractmethod
    def initial_values(self, free: Array) -> Initial:
        """It must be affine."""

    @abc.abstractmethod
    def residual(self, scheme: PanelScheme, curve: Curve, solved: Unknowns) -> Array: ...

    @abc.abstractmethod
    def free_scale(self, size: Array, length: Array) -> Array:
        """The change in the free values that changes y by about `size`."""


class System(eqx.Module):
    scheme: PanelScheme
    mesh: Panels
    closure: Closure

    def only_if(self, wanted: Array) -> "System":
        """Unless `wanted`, a system with no panels, which costs a batch nothing."""
        mesh = self.mesh._replace(count=jnp.where(wanted, self.mesh.count, 0))
        return System(self.scheme, mesh, self.closure)

    def curve(self, x: Unknowns) -> Curve:
        scheme, y0 = self.scheme, self.closure.initial_values(x.free)[0]
        return Curve.of(self.mesh, scheme.points, scheme.equation.alpha, y0, x.states[:, 0])

    def residual(self, x: Unknowns) -> Array:
        return self.closure.residual(self.scheme, self.curve(x), x)

    def defects(self, x: Unknowns, differentiable: bool = False) -> Unknowns:
        """How far `x` is from solving each equation, signed as the change that it asks for."""
        scheme, initial = self.scheme, self.closure.initial_values(x.free)

        def step(history: History, inputs: tuple[Panel, Array, Array]) -> Any:
            panel, states, rates = inputs
            past, after = scheme.enter(panel, history)
            block = scheme.block(panel, scheme.taylor_terms(panel, initial) + past)
            defects = block.states(rates) - states, block.rates(states) - rates
            return after(rates), defects

        inputs = self._inputs((x.states, x.rates), differentiable)
        _, defects = scan_panels(
            step, scheme.empty_history(), inputs, self.mesh.count, differentiable
        )
        return Unknowns(-self.residual(x), *defects)

    def correction(self, at: Unknowns, defects: Unknowns, differentiable: bool = False) -> Unknowns:
        """The change that removes `defects` from the equations linearised `at` these unknowns."""
        homogeneous, particular = _march_linearised(self, at, defects, differentiable)
        particular = jax.tree.map(lambda x: x[0], particular)
        if not len(at.free):
            return particular
        matrix = jax.vmap(lambda column: self._residual_change(at, column), out_axes=1)(homogeneous)
        amounts = solve(matrix, defects.free - self._residual_change(at, particular))
        return jax.tree.map(
            lambda p, h: p + einsum("k,k...->...", amounts, h), particular, homogeneous
        )

    def shooting_jacobian(self, at: Unknowns) -> Array:
        """The derivative of the residual in the free values, along the solution `at`."""
        nothing = jax.tree.map(jnp.zeros_like, at)
        columns, _ = _march_linearised(self, at, nothing, differentiable=False, renormalise=False)
        return jax.vmap(lambda column: self._residual_change(at, column), out_axes=1)(columns)

    def with_derivative(self, solved: Unknowns) -> Unknowns:
        """`solved`, made differentiable in everything that the system holds."""
        return implicit(_tangent, self, solved)

    def _residual_change(self, at: Unknowns, change: Unknowns) -> Array:
        return jax.jvp(self.residual, (at,), (change,))[1]

    def _inputs(self, arrays: tuple[Array, ...], differentiable: bool) -> tuple[Any, ...]:
        inputs = self.mesh.all, *arrays
        return self.mesh.repeating_last(inputs) if differentiable else inputs


def _tangent(system: System, solved: Unknowns, d_system: System) -> Unknowns:
    defects = directional(lambda moved: moved.defects(solved, True), system, d_system)
    return system.correction(solved, defects, differentiable=True)


class _Columns(NamedTuple):
    """Solutions of the linear equations as far as they have come, along the first axis."""

    free: Array
    polynomial: Array
    exponentials: Array


def _march_linearised(
    system: System, at: Unknowns, defects: Unknowns, differentiable: bool, renormalise: bool = True
) -> tuple[Unknowns, Unknowns]:
    """The homogeneous solutions and the one particular solution, each along a new first axis."""
    scheme, count = system.scheme, len(at.free)
    size = system.curve(at).size
    size = jnp.where(size > 1e-8 * size.max(), size, jnp.where(size.max() > 0, size.max(), 1))
    size = lax.stop_gradient(size)
    free_scale = lax.stop_gradient(system.closure.free_scale(size, scheme.equation.length))
    renormalise &= count > 0

    def through_panel(unit: Array, block: Block, panel: Panel, jacobian: Array, given: Any) -> Any:
        columns, shift, source = given
        past, after = scheme.enter(panel, History(unit, *columns[1:]))

        def taylor_terms(free: Array) -> Array:
            initial = jax.jvp(system.closure.initial_values, (at.free,), (free,))[1]
            return scheme.taylor_terms(panel, initial)

        shift = shift + past + (jax.vmap(taylor_terms)(columns.free) if count else 0)
        states, rates = solve_linearised(block, jacobian, shift, source)
        history = after(rates)
        return _Columns(columns.free, *history[1:]), states, rates

    def step(carry: tuple[Array, _Columns, _Columns], inputs: Any) -> Any:
        (unit, homogeneous, particular), (panel, states, shift, source) = carry, inputs
        block = scheme.block(panel, shift)
        jacobian = block.jacobian(states)
        if not differentiable:  # an infinite slope would pin Newton's iterate where it is
            jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        unforced = (jnp.zeros((count, *x.shape), x.dtype) for x in (shift, source))
        given = (homogeneous, *unforced), (particular, shift[None], source[None])
        solved = _side_by_side(
            lambda part: through_panel(unit, block, panel, jacobian, part), *given, differentiable
        )
        changes = None
        if renormalise:
            measures = [
                jnp.hstack(
                    [(u[:, 0] / size[:, None]).reshape(len(u), -1), columns.free / free_scale]
                )
                for columns, u, _ in solved
            ]
            changes = _orthonormalising(*measures)
            solved = _recombined(*changes, *solved)
        (homogeneous, *its_panel), (particular, *own_panel) = solved
        return (scheme.unit(panel), homogeneous, particular), (its_panel, own_panel, changes)

    start = (
        scheme.empty_history().unit,
        _Columns(jnp.eye(count, dtype=size.dtype), *scheme.empty_history(count)[1:]),
        _Columns(jnp.zeros((1, count), size.dtype), *scheme.empty_history(1)[1:]),
    )
    inputs = system._inputs((at.states, defects.states, defects.rates), differentiable)
    (_, *ends), (*panels, changes) = scan_panels(
        step, start, inputs, system.mesh.count, differentiable
    )
    if renormalise:
        later = _later_changes(changes, system.mesh, differentiable)
        panels = jax.vmap(_recombined)(*later, *panels)
    homogeneous, particular = (
        Unknowns(end.free, *(x.swapaxes(0, 1) for x in part))
        for end, part in zip(ends, panels, strict=True)
    )
    return homogeneous, particular


def _side_by_side(fn: Any, first: Any, second: Any, separately: bool) -> tuple[Any, Any]:
    """`fn` of two sets of columns. Reverse mode must see that only the second is a tangent."""
    count = len(jax.tree.leaves(first)[0])
    if separately and count:
        return fn(first), fn(second)
    both = fn(
        jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second) if count else second
    )
    if not count:
        return jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), both), both
    return jax.tree.map(lambda x: x[:count], both), jax.tree.map(lambda x: x[count:], both)


def _orthonormalising(homogeneous: Array, particular: Array) -> tuple[Array, Array]:
    """The matrix that makes the rows of `homogeneous` orthonormal, by Gram and Schmidt, and the
    amounts of those rows whose sum with `particular` is orthogonal to them."""
    count, length = homogeneous.shape
    rows = jnp.arange(count)[:, None]

    def normalise(k: Array, table: Array) -> Array:
        row = table[k] / jnp.linalg.norm(table[k, :length])
        overlaps = (table[:, :length] * row[:length]).sum(axis=1, keepdims=True)
        return jnp.where(rows == k, row, table - jnp.where(rows > k, overlaps, 0) * row)

    # Any such change of basis gives the same answer, so it needs no derivative.
    table = jnp.hstack([lax.stop_gradient(homogeneous), jnp.eye(count, dtype=homogeneous.dtype)])
    table = fori_loop(0, count, normalise, table, unroll=count <= 2)
    matrix = table[:, length:]
    overlaps = (particular * table[:, :length]).sum(axis=1)
    return matrix, -(overlaps[:, None] * matrix).sum(axis=0)


def _recombined(matrix: Array, amounts: Array, homogeneous: Any, particular: Any) -> Any:
    """`matrix @ homogeneous`, and `particular + amounts @ homogeneous`."""

    def combine(weights: Array, columns: Array) -> Array:
        if len(columns) > 2:
            return einsum("jk,k...->j...", weights, columns)
        # So few columns are cheaper without a matrix product.
        weights = weights.reshape(weights.shape + (1,) * (columns.ndim - 1))
        return sum(
            (weights[:, k] * columns[k] for k in range(1, len(columns))), weights[:, 0] * columns[0]
        )

    return (
        jax.tree.map(lambda h: combine(matrix, h), homogeneous),
        jax.tree.map(lambda p, h: p + combine(amounts[None], h), particular, homogeneous),
    )


def _later_changes(changes: tuple[Array, Array], mesh: Panels, differentiable: bool) -> Any:
    """For each panel, all the changes of basis that came after it, as one."""
    backward = jnp.maximum(mesh.count - 1 - jnp.arange(mesh.capacity), 0)

    def step(later: tuple[Array, Array], own: tuple[Array, Array]) -> Any:
        matrix, amounts = _recombined(*later, own[0], own[1][None])
        return (matrix, amounts[0]), later

    matrix, amounts = changes
    start = jnp.eye(amounts.shape[1], dtype=amounts.dtype), jnp.zeros_like(amounts[0])
    inputs = matrix[backward], amounts[backward]
    _, later = scan_panels(step, start, inputs, mesh.count, differentiable)
    return jax.tree.map(lambda x: x[backward], later)
