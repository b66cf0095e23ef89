"""The discrete equations of the whole span, written once as a defect. JAX linearises it.

The unknowns are one vector: F at every node, after a trial of the free initial values. The trial is
first corrected so that y meets the conditions. That turns I^alpha into the problem's Green's
operator, and on a mild problem the defect's Jacobian is then close to the identity. Conditions that
the correction meets exactly need no trial.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._boundary import Boundary, Readings
from .._panels import Curve, Interpolant, Panels, PanelScheme, Points, defects_at
from .._support.arrays import einsum, epsilon, largest, never_zero
from .._volterra import Equation, Initial, Trajectory, evaluate
from .conditions import Chord
from .mesh import Level
from .weights import Weights


class NodalValues(NamedTuple):
    """What the unknowns stand for.

    Attributes:
        states: with axes (channel, component, panel, node).
        residual: of the conditions.
    """

    free: Array
    states: Array
    residual: Array


class Integrals(NamedTuple):
    """What F adds to every channel at every node, and to y'(t1) if the conditions read that."""

    of_states: Array
    of_slope: Array | None

    def times(self, of_states: Array, of_slope: Array) -> "Integrals":
        """The factors are shaped like `Equation.integral_orders`."""
        slope = None if self.of_slope is None else self.of_slope * of_slope[0, :, 0]
        return Integrals(self.of_states * of_states[..., None], slope)


class Equations(eqx.Module):
    """`conditions` are the initial values themselves, or a boundary. It has a `chord` unless it
    fixes a line. `aside` is added to their residual.
    """

    equation: Equation
    conditions: Initial | Boundary
    chord: Chord | None
    weights: Weights
    slope_weights: Weights | None
    aside: Array | None = None

    @classmethod
    def on(
        cls, level: Level, equation: Equation, conditions: Initial | Boundary, chord: Chord | None
    ) -> "Equations":
        def weights(order: Array) -> Weights:
            return Weights.of(level, order, equation.length)

        needs_slope = isinstance(conditions, Boundary) and conditions.needs_end_slope
        of_slope = weights(equation.integral_orders[:1] - 1) if needs_slope else None
        return cls(equation, conditions, chord, weights(equation.integral_orders), of_slope)

    @property
    def level(self) -> Level:
        return self.weights.level

    @property
    def has_conditions(self) -> bool:
        return isinstance(self.conditions, Boundary)

    @property
    def mesh(self) -> Panels:
        edges = np.array(self.level.edges, self.equation.alpha.dtype)
        return Panels.between(self.equation.t0, edges * self.equation.length)

    @property
    def scheme(self) -> PanelScheme:
        return PanelScheme.of(self.equation, Points(self.level.degree, gauss=False))

    def defects_in(self, x: Array, states: Array, number: Array, places: Array) -> Array:
        """f less the polynomial for F, at `places` in one panel."""
        solved = Trajectory(states[:, :, number], self.split(x)[1][:, number])
        return defects_at(self.scheme, self.mesh.at(number), solved, places)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The trial of the free values, and F with axes (component, panel, node)."""
        shape = self.equation.components, self.level.count, self.level.degree
        trial, rates = lax.split(x, [len(x) - np.prod(shape), np.prod(shape)])
        return trial, rates.reshape(shape)

    def initial_values(self, free: Array) -> Initial:
        given = self.conditions
        return given.initial_values(free) if isinstance(given, Boundary) else given

    def integrals(self, rates: Array) -> Integrals:
        slope = self.slope_weights
        of_slope = None if slope is None else slope.integrals(rates)[0, :, -1, -1]
        return Integrals(self.weights.integrals(rates), of_slope)

    def defect(self, x: Array, integrals: Integrals | None = None) -> tuple[Array, NodalValues]:
        """It vanishes at the solution, and is laid out like `x`. `integrals` are those of its F."""
        missed, values = self.values(x, integrals)
        return jnp.append(missed, self.split(x)[1] - self.at_nodes(values.states)), values

    def values(self, x: Array, integrals: Integrals | None = None) -> tuple[Array, NodalValues]:
        """The defect of the trial, and what `x` stands for."""
        trial, rates = self.split(x)
        integrals = integrals or self.integrals(rates)
        free = residual = missed = trial
        if isinstance(self.conditions, Boundary):
            if self.chord is None:
                zeros = jnp.zeros(self.equation.components, x.dtype)
                slope = self.conditions.start(self.equation.length).slope
                free = -self.residual(zeros, rates, integrals) / slope
            else:
                correction, missed = self.chord(self.residual(trial, rates, integrals))
                free = trial - correction
            free = lax.optimization_barrier(free)  # or XLA finds it again for each node
            residual = self.residual(free, rates, integrals)
        return missed, NodalValues(free, self._taylor_terms(free) + integrals.of_states, residual)

    def at_nodes(self, states: Array) -> Array:
        """f, shaped like F."""
        fractions = self.level.quadrature[0]
        return self.rates(fractions, states.reshape(*states.shape[:2], -1)).reshape(
            states.shape[1:]
        )

    def residual(self, free: Array, rates: Array, integrals: Integrals) -> Array:
        assert isinstance(self.conditions, Boundary)
        initial, probes, probed = self.initial_values(free), self.conditions.probes, None
        y = (self._taylor_terms(free) + integrals.of_states)[0]
        end_slope = initial[1] + (0 if integrals.of_slope is None else integrals.of_slope)
        if probes is not None:
            points, alpha = Points(self.level.degree, gauss=False), self.equation.alpha
            curve = Curve.of(self.mesh, points, alpha, initial[0], y.swapaxes(0, 1))
            whole = Interpolant.on_panels(curve, self.equation.t0, initial, rates.swapaxes(0, 1))
            probed = probes.read(whole)
        residual = self.conditions.residual(Readings(initial, y[:, -1, -1], end_slope, probed))
        return residual if self.aside is None else residual + self.aside

    def change_with_conditions(self, x: Array, sizes: Array) -> Array:
        """Of the defect, if each condition moves as it would with a change of y by `sizes`."""
        boundary, t0, length = self.conditions, self.equation.t0, self.equation.length
        assert isinstance(boundary, Boundary)
        zeros = jnp.zeros_like(boundary.free_scale(sizes, length))
        scale = boundary.residual_scale(boundary.of_polynomial(zeros, t0, length), sizes, length)
        # Unequal parts, so that no symmetry of a system can cancel them.
        parts = np.random.default_rng(0).uniform(0.5, 1, len(zeros)).astype(x.dtype)

        def defect(aside: Array) -> Array:
            return dataclasses.replace(self, aside=aside).defect(x)[0]

        change = jax.jvp(defect, (zeros,), (parts * scale,))[1]
        return jnp.where(jnp.isfinite(change), change, 0)

    def rates(self, fractions: np.ndarray, states: Array) -> Array:
        """f at these fractions of the span. It is never evaluated at either end."""
        equation, eps = self.equation, epsilon(states)
        exact = equation.t0 + fractions.astype(states.dtype) * equation.length
        t0, t1 = equation.t0, equation.t1
        inside = jnp.clip(exact, t0 + 2 * eps * abs(t0), t1 - 2 * eps * (abs(t0) + abs(t1)))
        times = exact + lax.stop_gradient(inside - exact)
        return evaluate(equation.field, times, states)

    def _taylor_terms(self, free: Array) -> Array:
        fractions = self.level.places(self.level.family.nodes)
        response = self.equation.slope_response(jnp.asarray(fractions.ravel(), free.dtype))
        terms = self.equation.taylor_terms(response, self.initial_values(free))
        return terms.reshape(*terms.shape[:2], *fractions.shape)

    def typical_sizes(self, x: Array, defect: Array, states: Array) -> Array:
        """For each component, the largest of y and the terms that make it, in the units of y."""
        rates = self.split(x)[1] - self.split(defect)[1]
        sizes = jnp.maximum(largest(states[0]), self.largest_terms(rates))
        return never_zero(sizes if len(sizes) == 1 else jnp.maximum(sizes, self.received(states)))

    def largest_terms(self, rates: Array) -> Array:
        """For each component, about the most that these `rates` do to y."""
        return largest(rates.reshape(len(rates), -1) * self._reach())

    def received(self, states: Array) -> Array:
        """What the other components contribute to each, by df/du halfway along the span."""
        middle, sizes = (
            self.level.count - 1 - int(0.5 / self.level.widths[-1]),
            abs(states).max((2, 3)),
        )
        fraction = self.level.places(self.level.family.nodes)[middle, :1]
        equation = self.equation
        t = equation.t0 + fraction[0].astype(states.dtype) * equation.length
        jacobian = abs(jax.jacfwd(lambda u: equation.field(t, u))(states[:, :, middle, 0]))
        others = ~jnp.eye(equation.components, dtype=bool)[:, None] & jnp.isfinite(jacobian)
        terms = einsum("acb,cb->a", jnp.where(others, jacobian, 0), sizes)
        return jnp.minimum(terms * equation.length**equation.alpha, sizes[0].max())

    def scales(self, sizes: Array, graded: bool = True) -> Array:
        """For each unknown, about its effect on y as a part of `sizes`. All norms use these.

        Unless `graded`, the nodes near t0 count as much as the others.
        """
        nodes = self.level.degree / self.level.widths[-1]
        reach = self._reach()
        reach = reach if graded else jnp.broadcast_to(reach[:, -1:], reach.shape)
        of_rates = reach * (float(nodes) ** -0.5 / sizes[:, None])
        if self.chord is None:
            return of_rates.ravel()
        assert isinstance(self.conditions, Boundary)
        return jnp.append(1 / self.conditions.free_scale(sizes, self.equation.length), of_rates)

    def _reach(self) -> Array:
        """At each node, about the most that an F of 1 up to the end of its panel does to y."""
        alpha = self.equation.alpha[:, None]
        ends: Any = np.array(self.level.edges[1:], alpha.dtype)
        ends = ends if self.equation.smooth else ends ** jnp.minimum(alpha, 1)
        return self.equation.length**alpha * ends.repeat(self.level.degree, axis=-1)
