"""Solve the linear equations of a mild problem by iteration, with no matrix.

Each product first corrects the free values so that y meets the conditions. That turns I^alpha into
the problem's Green's operator G, and the condensed matrix into

    1 - (df/dy) G.

G is compact, so a Krylov method needs only a few products unless df/dy T^alpha is large. The merit
is a norm of the residual, with each entry weighed by about its effect on y.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._support.arrays import epsilon, largest, never_zero
from ..._support.derivatives import linearize, transpose
from ..._support.krylov import krylov
from ..._support.loops import any_member, while_loop
from ..residual import MeshEquations, SpanProblem
from ..stiffness import received
from ..term import Iterate
from .base import Accuracy, Conditioning, LinearSolver
from .chord import Chord
from .condensed import Condensed, LinearMap, change_of_conditions
from .stepper import Aim, Linearisation, Step

# A problem that needs more iterations than these is not mild, and should hear so soon.
_STEP_ITERATIONS = 40
_PROBE_ITERATIONS = 96
_DERIVATIVE_ITERATIONS = 192
# A step leaves this part of the merit at most.
_LOOSEST = 0.03
# The solve that measures a resonance leaves this part. A third mode can have a share of only 0.04.
_PROBED = 0.005
# It must also leave no more than this part of y. A stiff f makes the right side far larger than y,
# and a small part of that can meet a condition on a derivative in place of y.
_PROBED_OF_Y = 0.02
# For what a resonance makes of the merit that is left, and of rounding. The worst that was seen
# near the first three modes needs half of these.
_PER_MERIT = 8
_ROUNDINGS = 12
# In float32 rounding stalls the steps near the tolerance, so more rests on these two.
_PROBED_IN_FLOAT32 = 0.001
_PER_MERIT_IN_FLOAT32 = 16
# What a change of the conditions makes of y is measured directly, and needs less of those margins.
_OF_CONDITIONS = 1 / 4
# Rounding can stall an iteration. A further round solves for its residual, which is much smaller.
_ROUNDS = 4
# In units of rtol: what a derivative's solve aims at, and what will do after all its rounds.
_AIMED_AT = 1 / 128
_ENOUGH = 16


class _Corrected(Condensed):
    """The first entries of v are a trial of the free values, which the chord then corrects."""

    def __init__(self, at: Linearisation, chord: Chord | None) -> None:
        super().__init__(at.equations, at.x, linearize(at.equations.rates, at.x)[1])
        self.chord = chord

    @property
    def free_count(self) -> int:
        return 0 if self.chord is None or self.chord.is_exact else len(self.x.free)

    def expand(self, vector: Array | None, b: Iterate | None) -> tuple[Iterate, Array]:
        change, defect = super().expand(vector, b)
        if self.chord is None:
            return change, defect
        # Without the barrier, XLA finds the correction again for each node.
        correction = lax.optimization_barrier(self.chord.correction(defect))
        change = change.plus(self.completed(-correction, None, None))
        return change, self.chord.in_free_values(defect)[: self.free_count]


class Krylov(LinearSolver):
    """`chord` is None for an initial value problem."""

    chord: Chord | None

    @classmethod
    def of(cls, problem: SpanProblem, free: Array) -> "Krylov":
        boundary = problem.boundary
        return cls(None if boundary is None else Chord.of(problem.equation, boundary, free))

    def carried_over(self, old: MeshEquations, x: Iterate, new: MeshEquations) -> Iterate:
        """On a mild problem the integrals of F are more accurate than the interpolants of y."""
        return new.consistent(x.free, old.mesh.transfer(x.density, new.mesh))

    def step(self, at: Linearisation, residual: Iterate, aim: Aim, wanted: Array) -> Step:
        system = _Corrected(at, self.chord)
        sizes = self._sizes(at, system, residual)
        b = residual.times(-1)
        right = -system.defect(None, b)
        scales = _scales(system, sizes)
        length = jnp.linalg.norm(scales * right)
        # Where y is a guess, df/dy multiplies its residual, and the step has that to remove.
        merit = jnp.maximum(self.merit(at, residual, sizes), length)

        # It solves only as far as the equations are linear (Eisenstat and Walker, 1996).
        target = jnp.fmax(aim.curvature * merit**2 / 4, aim.merit(at.x.y, sizes) / 2)
        target = jnp.clip(target, epsilon(merit) ** 0.7 * merit, _LOOSEST * merit)
        vector, part = krylov(system.product, right, scales, target, 0, _STEP_ITERATIONS, wanted)
        left = jnp.where(merit == 0, 0, part * length / merit)
        return Step(system.expand(vector, b)[0], sizes, merit, left)

    def merit(self, at: Linearisation, residual: Iterate, sizes: Array) -> Array:
        equations = at.equations
        of_density = equations.problem.with_parameters(residual.density * _weights(equations))
        of_y = residual.y * residual.y[0].size ** -0.5
        per_size = 1 / sizes[:, None, None]
        squares = (of_density * per_size) ** 2 + (of_y * per_size) ** 2
        # Without the barrier, XLA evaluates f once more inside the sum, and by a slow route.
        square = lax.optimization_barrier(squares).sum()
        if self.chord is not None:
            of_free = self.chord.in_free_values(residual.free) * _free_scales(equations, sizes)
            square += (of_free**2).sum()
        return jnp.sqrt(square)

    def conditioning(
        self, at: Linearisation, sizes: Array, gain: Array, wanted: Array
    ) -> Conditioning:
        """What a probe's resonance makes of the merit that is left, and of rounding."""
        x = at.x
        resonance, effect = self._probe(at, sizes, wanted)
        terms = largest(jnp.maximum(abs(x.y), _effect(at.equations, x.density)))
        # The conditions can hold a free value loosely even where F hardly responds to them.
        loosely_held = jnp.where(terms > 0, _OF_CONDITIONS * jnp.fmax(effect - sizes, 0), 0)
        amplified = jnp.where(terms > 0, jnp.maximum((resonance - 1) * terms, loosely_held), 0)
        margin = _PER_MERIT_IN_FLOAT32 if sizes.dtype == jnp.float32 else _PER_MERIT
        per_merit = terms + margin * amplified
        rounding = _ROUNDINGS * epsilon(terms) * amplified
        amplification = jnp.fmax(resonance, 1 + (loosely_held / jnp.maximum(terms, sizes)).max())
        return Conditioning(gain, amplification, per_merit, rounding, None, None)

    def solve(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        system = _Corrected(at, self.chord)
        scales = _scales(system, accuracy.sizes)
        return system.solve(right, lambda b: _in_rounds(system.product, b, scales, accuracy))

    def solve_transposed(self, at: Linearisation, right: Iterate, accuracy: Accuracy) -> Iterate:
        system = _Corrected(at, self.chord)
        product = transpose(system.product, system.zeros())
        # The adjoint is small near t0 by itself. Scaling it up there would only show rounding.
        scales = 1 / _scales(system, accuracy.sizes, graded=False)
        return system.solve_transposed(right, lambda c: _in_rounds(product, c, scales, accuracy))

    def _probe(self, at: Linearisation, sizes: Array, wanted: Array) -> tuple[Array, Array]:
        """One more solve, for a right side that excites any resonance or growth.

        It returns how much that side is amplified, which is infinite if the solve fails, and its
        effect on each component of y.
        """
        equations = at.equations
        x = at.x
        system = _Corrected(at, self.chord)
        # A component that is exactly zero has no error to amplify.
        live_sizes = jnp.where(largest(x.y) > 0, sizes, 0)
        zero = x.times(0)
        if self.chord is None:
            b = zero._replace(density=_chirp(equations, live_sizes))
        else:
            b = zero._replace(free=change_of_conditions(equations, x, live_sizes))
        right = -system.defect(None, b)
        right = jnp.where(jnp.isfinite(right), right, 0)
        scales = _scales(system, sizes)
        probed = _PROBED_IN_FLOAT32 if sizes.dtype == jnp.float32 else _PROBED
        length = jnp.linalg.norm(scales * right)
        aim = jnp.minimum(probed, _PROBED_OF_Y / (2 * length))
        vector, left = krylov(system.product, right, scales, 0, aim, _PROBE_ITERATIONS, wanted)
        change = system.expand(vector, b)[0]
        is_solved = left <= 2 * _PROBED
        if system.free_count:
            # One norm can hide a condition that has a small share in it, so each must be met too.
            missed = abs(system.conditions_defect(change, b))
            is_idle = (b.free == 0) & (equations.conditions(x) == 0)
            is_solved &= (((b.free != 0) & (missed <= abs(b.free) / 4)) | is_idle).all()
        effect = equations.effect_of(x, change)
        is_solved &= left * length <= _PROBED_OF_Y * jnp.fmax((effect / sizes).max(), 1)
        # The chirp is about the worst defect there is, so its effect on y needs no margin.
        of_chirp = (effect / sizes).max()
        response = of_chirp if self.chord is None else jnp.linalg.norm(scales * vector)
        ratio = response / length
        return jnp.where(is_solved, jnp.fmax(ratio, 1), jnp.inf), effect

    def _sizes(self, at: Linearisation, system: _Corrected, residual: Iterate) -> Array:
        """For each component, the largest of y and of the parts that make it up."""
        equations = at.equations
        x = at.x
        rates = x.density - residual.density
        parts = jnp.maximum(abs(x.y), _effect(equations, rates))
        if self.chord is not None:
            # Before the first step, only the conditions may show the size of the data.
            missed = system.completed(self.chord.in_free_values(residual.free), None, None)
            parts = jnp.maximum(parts, abs(missed.y))
        sizes = largest(parts)
        if len(sizes) > 1:
            sizes = jnp.maximum(sizes, received(equations, x))
        return never_zero(sizes)


def _in_rounds(product: LinearMap, right: Array, scales: Array, accuracy: Accuracy) -> Array:
    """The solution for a derivative, or NaN."""
    rtol = accuracy.rtol
    wanted = accuracy.wanted
    aim = jnp.maximum(_AIMED_AT * rtol, 16 * epsilon(rtol))
    enough = jnp.minimum(_ENOUGH * rtol, 0.1)
    good = jnp.minimum(jnp.maximum(rtol, aim), enough)
    # A derivative may be too small to be squared.
    size = abs(right * scales).sum()
    scales = scales / jnp.where(size > 0, size, 1)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, left, rounds = state
        needed = wanted & (left > good)
        residual = right - product(x)
        step, part = krylov(
            product, residual, scales, 0, aim / left, _DERIVATIVE_ITERATIONS, needed
        )
        return x + step, jnp.where(needed, left * part, left), rounds + 1

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, left, rounds = state
        return any_member(wanted & (left > good) & (rounds < _ROUNDS))

    if accuracy.is_trial:
        x, left = krylov(product, right, scales, 0, aim, _DERIVATIVE_ITERATIONS, wanted)
    else:
        start = jnp.zeros_like(right), jnp.ones_like(rtol), jnp.int32(0)
        x, left, _ = while_loop(is_unfinished, improve, start)
    return jnp.where(wanted & ~(left <= enough), jnp.nan, x)


def _scales(system: _Corrected, sizes: Array, graded: bool = True) -> Array:
    """For each entry of v, about its effect on y as a part of `sizes`."""
    per_size = 1 / sizes[: len(system.x.density), None, None]
    of_density = _weights(system.equations, graded) * per_size
    of_density = jnp.broadcast_to(of_density, system.x.density.shape).ravel()
    if not system.free_count:
        return of_density
    return jnp.append(_free_scales(system.equations, sizes), of_density)


def _free_scales(equations: MeshEquations, sizes: Array) -> Array:
    boundary = equations.problem.boundary
    assert boundary is not None
    return 1 / boundary.free_scale(sizes, equations.equation.length)


def _weights(equations: MeshEquations, graded: bool = True) -> Array:
    """Of F in a norm. Unless `graded`, the nodes near t0 count as much as the others."""
    mesh = equations.mesh
    reach = _reach(equations) if graded else _reach(equations)[:, -1:]
    nodes_in_span = mesh.degree / mesh.widest
    return reach * nodes_in_span**-0.5


def _reach(equations: MeshEquations) -> Array:
    """For each panel, about the most that an F of 1 up to its end does to y."""
    equation = equations.equation
    alpha = equation.alpha[: equations.problem.states, None, None]
    ends = equations.mesh.edges[1:, None]
    return equation.length**alpha * (ends if equation.smooth else ends ** jnp.minimum(alpha, 1))


def _effect(equations: MeshEquations, density: Array) -> Array:
    """About the most that the density at each node does to y."""
    return equations.problem.with_parameters(abs(density) * _reach(equations))


def _chirp(equations: MeshEquations, sizes: Array) -> Array:
    """A change of f that has no symmetry, and so excites every mode."""
    x = equations.mesh.nodes
    units = sizes / equations.equation.length**equations.equation.alpha
    return units[:, None, None] * (0.5 + jnp.sin(1 + 4 * x + 12 * x**2))
