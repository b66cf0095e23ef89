"""The equations of the whole span, written once, as a residual that JAX linearises.

The unknowns are the free initial values s, the density F at the nodes, and the values U_k there of
each *term*, which is an argument of f. They solve

    conditions(s, F, U) = 0,        F - f(t, U_1, U_2, ...) = 0,        U_k - term_k(s, F, U) = 0.

The first term is y = (Taylor polynomial) + I^alpha F. It could be put into f, and so could the
others. But in a layer its two parts are far larger than their sum, and df/dy would multiply what
their cancellation leaves. As an unknown of its own, y keeps its digits, and can start from a guess.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._boundary import Boundary, Coupled, Readings
from .._discretisation import Equation, Initial, data_or_zero, evaluate
from .._large import LARGEST_SMALL
from .._panels import Curve, Interpolant
from .._support.arrays import epsilon, largest
from .._support.derivatives import differentiable_if, directional
from .homotopy import Weakening
from .meshes import NO_BREAK, Mesh, breaks_around

# f is evaluated so many roundings away from a break, so that each panel gets its own side.
_MARGIN = 4


class Iterate(NamedTuple):
    """The unknowns. A residual has the same shapes, with the conditions in the place of `free`.

    Attributes:
        density, terms: with axes (component, panel, node). Unknown parameters are the last
            components of the terms. They are constant, so the density has none for them.
    """

    free: Array
    density: Array
    terms: tuple[Array, ...]

    @property
    def y(self) -> Array:
        return self.terms[0]

    def plus(self, step: "Iterate", amount: Array | float = 1) -> "Iterate":
        return jax.tree.map(lambda old, change: old + amount * change, self, step)

    def times(self, factor: Array | float) -> "Iterate":
        return jax.tree.map(lambda part: factor * part, self)

    def with_term(self, index: int, values: Array) -> "Iterate":
        return self._replace(terms=(*self.terms[:index], values, *self.terms[index + 1 :]))


class Term(eqx.Module):
    """An argument of f, as a function of the iterate. Only `value` must be written.

    Its place in `caputo_problem` counts: y comes first, then the others in the order in which f
    takes them, and last the slope, if the conditions read it. `Equation.channels` must count it,
    since a guess and the tests of mildness give f its arguments by that. `Adaptive` uses no terms.
    """

    # False for one that only the conditions read.
    is_argument: ClassVar[bool] = True

    @abc.abstractmethod
    def value(self, equations: "MeshEquations", x: Iterate, tables: Any) -> Array:
        """At the nodes. It may be nonlinear, and may read the terms that come before this one.

        `tables` are its own, or None where the value is to be differentiated in the problem.
        """

    def tables(self, problem: "SpanProblem", mesh: Mesh) -> Any:
        """What is worth computing once for all iterates on a mesh."""
        return None

    def without_density(self, equations: "MeshEquations", x: Iterate, tables: Any) -> Array:
        """The `value` where F = 0, which may need less work."""
        return self.value(equations, x, tables)

    def matrix(self, tables: Any) -> Array | None:
        """d(value)/dF with axes (component or 1, source, target), if no component reads another.

        With None, a solver that needs the matrix finds it by differentiating `value`.
        """
        return None

    def order(self, equation: Equation) -> Array:
        """A change in F over a short time h moves it by about h^order, so it can make a layer.

        There is one for all components, or one for each. 0 says that it makes none.
        """
        return jnp.zeros_like(equation.alpha)

    def at_start(self, equations: "MeshEquations", x: Iterate) -> Array:
        """Its value at t0. Only the first term, y, is asked."""
        return equations.initial_values(x.free)[0]

    def leading_power(self, equation: Equation) -> Array:
        """The power of t - t0 by which it leaves that value. Only y is asked."""
        return equation.alpha


class SpanProblem(NamedTuple):
    """All that the solution depends on. `conditions` may be the initial values themselves.

    If they read y'(t1), then y' is the last of the `terms`. `breaks` are the times of f's jumps and
    kinks, or None.
    """

    equation: Equation
    conditions: Initial | Boundary
    terms: tuple[Term, ...]
    breaks: Array | None = None

    @property
    def break_fractions(self) -> Array | None:
        if self.breaks is None:
            return None
        return (self.breaks - self.equation.t0) / self.equation.length

    @property
    def break_shifts(self) -> Array | None:
        """Zeros, with the derivative of those fractions."""
        fractions = self.break_fractions
        return None if fractions is None else fractions - lax.stop_gradient(fractions)

    @property
    def boundary(self) -> Boundary | None:
        return self.conditions if isinstance(self.conditions, Boundary) else None

    @property
    def parameters(self) -> int:
        return len(self.conditions.parameters) if isinstance(self.conditions, Coupled) else 0

    @property
    def states(self) -> int:
        """The components that have a density."""
        return self.equation.components - self.parameters

    @property
    def leading_power(self) -> Array:
        return self.terms[0].leading_power(self.equation)

    def with_parameters(self, of_states: Array) -> Array:
        """Zeros for the parameters follow."""
        if not self.parameters:
            return of_states
        return jnp.pad(of_states, [(0, self.parameters)] + [(0, 0)] * (of_states.ndim - 1))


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
        tables = tuple(term.tables(problem, mesh) for term in problem.terms)
        return cls(problem, mesh, tables)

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
        return Iterate(self.conditions(x), x.density - self.rates(x), of_terms)

    def term(self, index: int, x: Iterate) -> Array:
        return self.problem.terms[index].value(self, x, self.tables[index])

    def consistent(self, free: Array, density: Array | None) -> Iterate:
        """The iterate whose terms are those of these free values and this density, or of none."""
        has_density = density is not None
        if density is None:
            shape = self.problem.states, self.mesh.count, self.mesh.degree
            density = jnp.zeros(shape, self.mesh.edges.dtype)
            if self.problem.states > LARGEST_SMALL:
                # XLA would integrate these zeros while it compiles, which can take it minutes.
                density = lax.optimization_barrier(density)
        blank = self.problem.with_parameters(jnp.zeros_like(density))
        x = Iterate(free, density, (blank,) * len(self.tables))
        for index in range(len(self.tables)):
            term = self.problem.terms[index]
            tables = self.tables[index]
            value = term.value if has_density else term.without_density
            x = x.with_term(index, value(self, x, tables))
        return x

    def arguments(self, x: Iterate) -> Array:
        """Of f, with axes (channel, component, panel, node)."""
        pairs = zip(self.problem.terms, x.terms, strict=True)
        return jnp.stack([values for term, values in pairs if term.is_argument])

    def rates(self, x: Iterate) -> Array:
        """f at the nodes."""
        rates = self.field(self.mesh.nodes, self.arguments(x))
        if self.weakening is None:
            return rates
        return self.weakening.applied_to(rates, x.y[: len(rates)], self.equation)

    def field(self, fractions: Array, arguments: Array, panel: Array | None = None) -> Array:
        """f at these fractions of the span, which lie in one `panel`, or have a row for each.

        It is never evaluated at either end, nor at a break.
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
        times = exact + lax.stop_gradient(jnp.clip(exact, earliest, latest) - exact)
        rates = evaluate(equation.field, times, arguments.reshape(*arguments.shape[:2], -1))
        return rates[: self.problem.states].reshape(-1, *fractions.shape)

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
        return initial if self.alive is None else data_or_zero(self.alive, initial)

    def conditions(self, x: Iterate) -> Array:
        """Their residual."""
        boundary = self.problem.boundary
        if boundary is None:
            return jnp.zeros(0, x.y.dtype)
        if self.alive is not None:
            x = differentiable_if(self.alive, x)
        initial = self.initial_values(x.free)
        end_slope = self.mesh.at_end(x.terms[-1]) if boundary.needs_end_slope else initial[1]
        probed = None
        if boundary.probes is not None:
            density = self.problem.with_parameters(x.density).swapaxes(0, 1)
            whole = Interpolant.on_panels(self.curve(x), self.equation.t0, initial, density)
            probed = boundary.probes.read(whole)
        residual = boundary.residual(Readings(initial, self.mesh.at_end(x.y), end_slope, probed))
        return residual if self.alive is None else data_or_zero(self.alive, residual)

    def curve(self, x: Iterate) -> Curve:
        """y between the nodes."""
        panels = self.mesh.panels(self.equation)
        power = self.problem.leading_power
        return Curve.of(panels, self.mesh.points, power, self.y0(x), x.y.swapaxes(0, 1))

    def y0(self, x: Iterate) -> Array:
        return self.problem.terms[0].at_start(self, x)

    def sizes(self, x: Iterate) -> Array:
        """max |y| in each component."""
        return jnp.maximum(largest(x.y), abs(self.y0(x)))

    def effect_of(self, x: Iterate, change: Iterate) -> Array:
        """For each component, the largest `change` of y and of its initial values.

        A derivative at t0 counts against its own size, or max|y| / T if that is larger.
        """
        effect = largest(change.y)
        if not len(x.free):
            return effect
        sizes = self.sizes(x)
        initial = self.initial_values(x.free)
        changes = directional(self.initial_values, x.free, change.free)
        for k, (value, moved) in enumerate(zip(initial, changes, strict=True)):
            by_own_size = jnp.where(value == 0, jnp.inf, sizes / abs(value))
            weight = jnp.minimum(self.equation.length**k, by_own_size)
            effect = jnp.maximum(effect, abs(moved) * weight)
        return effect

    def transfer(self, x: Iterate, target: Mesh) -> Iterate:
        """`x` at the nodes of another mesh."""
        parts = x.density, *x.terms
        moved = self.mesh.transfer(jnp.concatenate(parts), target)
        density, *terms = lax.split(moved, [len(part) for part in parts])
        return Iterate(x.free, density, tuple(terms))
