"""Solve on the coarse mesh, go on from there on the fine one, and judge the result.

The coarse solve aims a little beside its equations, and the fine one leaves a far smaller defect.
A problem that amplifies defects, as near a resonance, thus shows in their difference more
than the fine solve can have left. That can miss a mode which those defects hardly excite, so the
response to a change of the conditions is measured too.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._boundary import Boundary
from .._panels import System
from .._problem import Bounded, Goal, Guess
from .._shooting import Record
from .._support.arrays import einsum, epsilon, largest, select
from .._support.krylov import krylov
from .._support.status import Status, fail_unless, first_failure, succeeded
from .._volterra import Equation, Initial
from .conditions import Chord
from .equations import Equations, Integrals, NodalValues
from .estimate import Misfit, between_meshes, effect_of_pulses
from .guessed import FromGuess
from .mesh import Level, embedding, levels
from .newton import KRYLOV_ITERATIONS, Progress, newton, skew_for

# The coarse solve moves y by about this part of the tolerance.
_SKEW = 1 / 32
_FINE_LEFTOVER = 1 / 8  # of that skew, is what the fine solve may leave
# A component no larger than so many roundings of the others' share in it is nothing but those.
_NOISE = 64
# For what a resonance makes of the fine solve's leftover, and of rounding. The worst that was seen
# near the first three modes needs half of these.
_PER_LEFTOVER, _ROUNDINGS = 8, 16


class CheckedIterate(NamedTuple):
    """The fine solution with its estimated error, and what its derivative can use again."""

    x: Array
    values: NodalValues
    error: Array
    status: Array
    record: Record
    equations: Equations
    integrals: Integrals
    sizes: Array
    gain: Array


class WholeSpan(eqx.Module):
    """A problem, and how to solve it. Nothing here has a derivative.

    Attributes:
        guess: None for an initial value problem.
        tol: bounds the residual besides, or is None.
        samples: f is checked at so many times across the span.
    """

    equation: Equation
    conditions: Initial | Boundary
    guess: Guess | None
    goal: Goal
    tol: Array | None
    panels: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    max_shots: int = eqx.field(static=True)

    @property
    def levels(self) -> tuple[Level, ...]:
        return levels(self.panels, self.equation.smooth, self.equation.alpha.dtype)

    def solve(self, wanted: Array) -> CheckedIterate:
        free = jnp.zeros(0, self.goal.rtol.dtype) if self.guess is None else self.guess.free
        given = self.equation, self.conditions, self._chord(free)
        coarse, fine = (Equations.on(level, *given) for level in self.levels)
        # In a system the skew of one component could swamp a much smaller one.
        allowed = _SKEW * self.goal.rtol * (self.equation.components == 1 and self.tol is None)

        (coarse, x), empty = self._start(coarse, free), Record.empty(free, self.max_shots)
        x, rough = newton(coarse, x, allowed, empty, wanted)
        x = _embedded(coarse, fine, jnp.where(jnp.isfinite(rough.last.norm), x, jnp.nan))
        target = _FINE_LEFTOVER * skew_for(allowed / rough.resonance, rough)
        converged = succeeded(rough.status)
        x, sizes, before, leftover, settled = _refine(fine, x, target, converged)
        integrals = fine.integrals(fine.split(x)[1])
        values = fine.values(x, integrals)[1]

        error, accurate = self._judge(fine, x, before, values, rough, leftover)
        status = first_failure(rough.status, fail_unless(accurate & settled, Status.UNRESOLVED))
        if self.tol is not None:
            met = abs(values.residual).max() <= self.tol
            status = first_failure(status, fail_unless(met, Status.STALLED))
        error = jnp.where(converged & settled, error, jnp.inf)
        record = select(wanted, rough.record.add(values.free, values.residual), empty)
        return CheckedIterate(x, values, error, status, record, fine, integrals, sizes, rough.gain)

    def _chord(self, free: Array) -> Chord | None:
        if isinstance(self.conditions, Boundary) and not self.conditions.fixes_a_line:
            return Chord.of(self.equation, self.conditions, free)
        return None

    def _start(self, coarse: Equations, free: Array) -> tuple[Equations, Array]:
        """The equations to iterate on, and their start: the user's guess, or else F = 0."""
        level, guess, boundary = coarse.level, self.guess, self.conditions
        trial = free[:0] if coarse.chord is None else free
        if guess is None or not (guess.bend or guess.function is not None):
            return coarse, jnp.pad(
                trial, (0, self.equation.components * level.count * level.degree)
            )
        assert isinstance(boundary, Boundary)
        guessed = guess.on_panels(System(coarse.scheme, coarse.mesh, Bounded(boundary)))
        return FromGuess.of(coarse, trial, jnp.moveaxis(guessed.states, 0, 2))

    def _judge(
        self,
        fine: Equations,
        x: Array,
        before: NodalValues,
        after: NodalValues,
        rough: Progress,
        leftover: Array,
    ) -> tuple[Array, Array]:
        """The largest error of a component, and whether each meets the goal."""
        coarse, found = ((fine.initial_values(v.free), v.states[0]) for v in (before, after))
        (y0, *_), y = found
        size = jnp.maximum(largest(y), abs(y0))
        misfit = Misfit.of(fine, y0, after.states, fine.split(x)[1], self.samples)
        error = between_meshes(self.equation.length, size, coarse, found) + 4 * epsilon(size) * size
        defects = functools.partial(fine.defects_in, x, after.states)
        of_pulses = effect_of_pulses(fine, self.goal.resolution, jnp.isfinite(size).all(), defects)
        error += misfit.between_nodes(self.equation.alpha)
        error += rough.gain * jnp.maximum(misfit.effect_of_defects(fine), of_pulses)
        error += _unseen(fine, x, size, rough.resonance, leftover)
        accurate = error <= self.goal.atol + self.goal.rtol * size
        if len(size) > 1:
            noise = _NOISE * epsilon(size) * fine.received(after.states)
            accurate |= (size <= noise) & (error <= _NOISE * noise)
        return jnp.where(jnp.isnan(error), jnp.inf, error).max(), accurate.all()


def _unseen(fine: Equations, x: Array, size: Array, resonance: Array, leftover: Array) -> Array:
    """The error in a resonant mode, whose defect can be too small for either solve to remove."""
    terms = jnp.maximum(size, fine.largest_terms(fine.split(x)[1]))
    defect = _PER_LEFTOVER * leftover + _ROUNDINGS * epsilon(size)
    return jnp.where(terms > 0, (resonance - 1) * defect * terms, 0)


def _embedded(coarse: Equations, fine: Equations, x: Array) -> Array:
    trial, rates = coarse.split(x)
    matrix = embedding(coarse.level, fine.level).astype(x.dtype)
    return jnp.append(trial, einsum("an,nk->ak", rates.reshape(len(rates), -1), matrix))


def _refine(
    fine: Equations, x: Array, target: Array, wanted: Array
) -> tuple[Array, Array, NodalValues, Array, Array]:
    """One step of Newton's method, which is enough from a start that is to meet the tolerance.

    Returns the new x, the typical sizes, the values before, the norm of the defect that is left,
    and whether that is small enough.
    """
    defect, linear, before = jax.linearize(fine.defect, x, has_aux=True)
    sizes = fine.typical_sizes(x, defect, before.states)
    scales, least = fine.scales(sizes), epsilon(x) ** 0.7
    step, left = krylov(linear, -defect, scales, target, least, KRYLOV_ITERATIONS, wanted)
    leftover = left * jnp.linalg.norm(scales * defect)
    return x + step, sizes, before, leftover, (left <= least) | (leftover <= 2 * target)
