"""The equations of the whole span on a mesh of a fixed size, as a residual that JAX linearises.

The unknowns are the free initial values s, the density F at the nodes, and the values U_k there of
each *term*, which is an argument of f. They solve

    conditions(s, F, U) = 0,        F - f(t, U_1, U_2, ...) = 0,        U_k - term_k(s, F, U) = 0.

The first term is y = (Taylor polynomial) + I^alpha F. It could be put into f, and so could the
others. But in a layer its two parts are far larger than their sum, and df/dy would multiply what
their cancellation leaves. As an unknown of its own, y keeps its digits, and can start from a guess.

The *left side*, which is to equal f, is F itself, unless a term takes its place.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._boundary import Boundary, Readings
from .._discretisation import Equation, Initial, data_or_zero, evaluate
from .._kinds import PartsReader, Reader
from .._panels import Curve, EndCurve, Interpolant
from .._support.arrays import epsilon, largest
from .._support.derivatives import batched_like, differentiable_if, directional
from .factored import Factored
from .homotopy import Weakening
from .meshes import NO_BREAK, Mesh, TwoEndedMesh, breaks_around
from .problem import SpanProblem
from .term import Iterate
from .verdict import with_initial_values

# f is evaluated so many roundings away from a break, so that each panel gets its own side.
_MARGIN = 4


class MeshEquations(eqx.Module):
    """A problem on one mesh.

    Attributes:
        tables: one entry for each term.
        weakening: stands in for f while a homotopy is under way.
        alive: if false, the data are zero and no derivative passes the conditions. That is how a
            failed member of a batch is differentiated.
    """

    problem: SpanProblem
    mesh: Mesh
    tables: tuple[Any, ...]
    weakening: Weakening | None = None
    alive: Array | None = None

    @classmethod
    def of(cls, problem: SpanProblem, mesh: Mesh) -> "MeshEquations":
        """For iterating on a problem that is constant."""
        bare = cls(problem, mesh, (None,) * len(problem.terms))
        return cls(problem, mesh, tuple(term.tables(bare) for term in problem.terms))

    @classmethod
    def untabulated(
        cls, problem: SpanProblem, mesh: Mesh, alive: Array | None = None
    ) -> "MeshEquations":
        """For differentiating at a solution. Its edges then follow the breaks."""
        mesh = mesh.shifted(problem.break_shifts)
        return cls(problem, mesh, (None,) * len(problem.terms), alive=alive)

    @property
    def equation(self) -> Equation:
        return self.problem.equation

    def residual(self, x: Iterate) -> Iterate:
        of_terms = tuple(values - self.term(k, x) for k, values in enumerate(x.terms))
        return Iterate(self.conditions(x), self.left_side(x) - self.rates(x), of_terms)

    def left_side(self, x: Iterate) -> Array:
        index = self.problem.left_side
        return x.density if index is None else x.terms[index][: self.problem.states]

    def term(self, index: int, x: Iterate) -> Array:
        return self.problem.terms[index].value(self, x, self.tables[index])

    def consistent(self, free: Array, density: Array | None) -> Iterate:
        """The iterate whose terms are those of these free values and this density, or of none."""
        has_density = density is not None
        if density is None:
            shape = self.problem.states, self.mesh.count, self.mesh.degree
            zeros = jnp.zeros(shape, self.mesh.edges.dtype)
            # XLA would integrate plain zeros while it compiles, which can take it minutes. And
            # zeros that a batch shared would need kernels of their own.
            density = lax.optimization_barrier(batched_like((free, self.equation.alpha), zeros))
        x = Iterate(free, density, self.problem.filled_terms(self.mesh, 0))
        for index in range(len(self.tables)):
            term = self.problem.terms[index]
            tables = self.tables[index]
            value = term.value if has_density else term.without_density
            x = x.with_term(index, value(self, x, tables))
        return x

    def with_functionals(self, x: Iterate) -> Iterate:
        """The terms that read y at other times follow `x.y`."""
        for index, term in enumerate(self.problem.terms):
            if not term.is_local:
                x = x.with_term(index, self.term(index, x))
        return x

    def arguments(self, x: Iterate) -> Array:
        """Of f, with axes (channel, component, panel, node)."""
        pairs = zip(self.problem.terms, x.terms, strict=True)
        values = jnp.concatenate([values for term, values in pairs if term.is_argument])
        return values.reshape(-1, *x.y.shape)

    def rates(self, x: Iterate) -> Array:
        """f at the nodes."""
        return self.rates_of(self.arguments(x))

    def rates_of(self, arguments: Array) -> Array:
        rates = self.field(self.mesh.nodes, arguments)
        if self.weakening is None:
            return rates
        return self.weakening.applied_to(rates, arguments[0, : len(rates)], self.equation)

    def field(self, fractions: Array, arguments: Array, panel: Array | None = None) -> Array:
        """f at these `fractions`, as in `times`."""
        times = self.times(fractions, panel)
        rates = evaluate(self.equation.field, times, arguments.reshape(*arguments.shape[:2], -1))
        return rates[: self.problem.states].reshape(-1, *fractions.shape)

    def times(self, fractions: Array, panel: Array | None = None) -> Array:
        """Of these fractions of the span, which lie in one `panel`, or have a row for each.

        They are flat, and none is at either end, nor at a break.
        """
        equation = self.equation
        exact = equation.t0 + fractions.ravel() * equation.length
        rounding = 2 * epsilon(fractions)
        earliest = equation.t0 + rounding * abs(equation.t0)
        latest = equation.t1 - rounding * (abs(equation.t0) + abs(equation.t1))
        if self.problem.breaks is not None:
            earliest, latest = (
                limits.repeat(fractions.shape[-1]) if panel is None else limits[panel]
                for limits in self._between_breaks(earliest, latest)
            )
        return exact + lax.stop_gradient(jnp.clip(exact, earliest, latest) - exact)

    def times_in(self, panel: Array, places: Array) -> Array:
        return self.times(self.mesh.edges[panel] + places * self.mesh.widths[panel], panel)

    def _between_breaks(self, earliest: Array, latest: Array) -> tuple[Array, Array]:
        """These limits on the time, narrowed for each panel to the breaks around it."""
        numbers = self.mesh.break_numbers
        assert numbers is not None and self.problem.breaks is not None
        times = self.problem.breaks[numbers]
        margin = _MARGIN * epsilon(times) * (abs(self.equation.t0) + abs(times))
        before, after = breaks_around(numbers)
        earliest = jnp.where(numbers != NO_BREAK, times + margin, earliest)[before]
        latest = jnp.where(numbers != NO_BREAK, times - margin, latest)[after]
        middle = (earliest + latest) / 2
        return jnp.minimum(earliest, middle), jnp.maximum(latest, middle)

    def initial_values(self, free: Array) -> Initial:
        if self.alive is not None:
            free = differentiable_if(self.alive, free)
        given = self.problem.conditions
        initial = given.initial_values(free) if isinstance(given, Boundary) else given
        if self.equation.algebraic is not None:  # their y0 is only a guess
            initial = tuple(jnp.where(self.equation.is_algebraic, 0, x) for x in initial)
        return initial if self.alive is None else data_or_zero(self.alive, initial)

    def conditions(self, x: Iterate) -> Array:
        """Their residual."""
        boundary = self.problem.boundary
        if boundary is None:
            return jnp.zeros(0, x.y.dtype)
        if self.alive is not None:
            x = differentiable_if(self.alive, x)
        residual = boundary.with_nodal_conditions(boundary.residual(self.readings(x)), x.y)
        return residual if self.alive is None else data_or_zero(self.alive, residual)

    def readings(self, x: Iterate) -> Readings:
        """What the conditions read of `x`."""
        boundary = self.problem.boundary
        assert boundary is not None
        initial = self.initial_values(x.free)
        terms = self.problem.terms
        end_slope = terms[-1].at_end(self, x) if boundary.needs_end_slope else initial[1]
        probed = None if boundary.probes is None else boundary.probes.read(self.reader(x))
        if self.equation.algebraic is not None:  # they have no slope that a condition could use
            slopes = jnp.where(
                self.equation.is_algebraic, jnp.nan, jnp.stack([initial[1], end_slope])
            )
            initial = self.y0(x), slopes[0], *initial[2:]
            end_slope = slopes[1]
        return Readings(initial, terms[0].at_end(self, x), end_slope, probed)

    def reader(self, x: Iterate) -> Reader:
        """y, its derivatives and its integrals at any time."""
        initial = self.initial_values(x.free)
        density = self.problem.with_parameters(x.density).swapaxes(0, 1)
        if self.problem.has_two_ends:
            return PartsReader(self.equation, self.end_curve(x), initial, density)
        return Interpolant.on_panels(self.curve(x), self.equation.t0, initial, density)

    def end_curve(self, x: Iterate) -> EndCurve:
        """y between the nodes, if it has two singular ends."""
        panels = self.mesh.panels(self.equation)
        ends = self.problem.terms[0].ends(self, x)
        return EndCurve(panels, self.mesh.points, self.equation.alpha, x.y.swapaxes(0, 1), ends)

    def factored(self, x: Iterate) -> Factored | None:
        """The same on the mesh's own terms, or None."""
        if not isinstance(self.mesh, TwoEndedMesh):
            return None
        return Factored(self.mesh, self.problem.terms[0].ends(self, x), x.y)

    def polynomials(self, x: Iterate) -> Array:
        """The nodal values of the polynomials that stand for y."""
        factored = self.factored(x)
        return x.y if factored is None else factored.polynomials

    def curve(self, x: Iterate) -> Curve:
        """y between the nodes."""
        panels = self.mesh.panels(self.equation)
        power = self.problem.leading_power
        values = x.y.swapaxes(0, 1)
        return Curve.of(panels, self.mesh.points, power, self.y0(x), values, self.jumps(x))

    def may_jump(self) -> Array | None:
        """Whether y may jump at each left edge, with axes (component, panel), or None if nowhere.

        One of order 0 does wherever f does, and nothing ties it to a value at t0.
        """
        if self.equation.algebraic is None:
            return None
        is_anchor = jnp.asarray(np.arange(self.mesh.count) == 0)
        if self.mesh.break_numbers is not None:
            is_anchor |= self.mesh.break_numbers[:-1] != NO_BREAK
        return is_anchor[None] & self.equation.is_algebraic[:, None]

    def jumps(self, x: Iterate) -> Array | None:
        """Of y at the breaks, as a `Curve` takes them."""
        if (may_jump := self.may_jump()) is None or self.problem.breaks is None:
            return None
        steps = self.mesh.left_ends(x.y)[:, 1:] - self.mesh.right_ends(x.y)[:, :-1]
        return jnp.where(may_jump, jnp.pad(steps, [(0, 0), (1, 0)]), 0).T

    def y0(self, x: Iterate) -> Array:
        return self.problem.terms[0].at_start(self, x)

    def sizes(self, x: Iterate) -> Array:
        """max |y| in each component."""
        if self.problem.has_two_ends:  # an initial value need not be a value of y
            return largest(x.y)
        return jnp.maximum(largest(x.y), abs(self.y0(x)))

    def effect_of(self, x: Iterate, change: Iterate) -> Array:
        """For each component, the largest `change` of y and of its initial values."""
        effect = largest(change.y)
        if not len(x.free):
            return effect
        initial = self.initial_values(x.free)
        changes = directional(self.initial_values, x.free, change.free)
        return with_initial_values(effect, initial, changes, self.sizes(x), self.equation.length)

    def transfer(self, x: Iterate, target: Mesh) -> Iterate:
        """`x` at the nodes of another mesh."""
        parts = x.density, *x.terms
        moved = self.mesh.transfer(jnp.concatenate(parts), target)
        density, *terms = lax.split(moved, [len(part) for part in parts])
        if (factored := self.factored(x)) is not None:
            assert isinstance(target, TwoEndedMesh)
            terms[0] = factored.on(target)
        return Iterate(x.free, density, tuple(terms))
