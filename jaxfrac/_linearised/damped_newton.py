"""Newton's method on all unknowns of a `PanelSystem` at once, on a fixed mesh.

With R the defects, a step d solves  R'(x) d = -R(x). A part l of it is taken once that passes the
natural monotonicity test: the *correction* c at the new point, by the old linearisation,

    R'(x) c = -R(x + l d),        must have        |c| <= (1 - l / 4) |d|.

Unlike a norm of the defects, that does not depend on how the equations are scaled, which matters in
a layer. The next l comes from how far c is from (1 - l) d, its value for linear equations
(Deuflhard, Newton Methods for Nonlinear Problems, 2004).

Finding d and finding c are the two *phases*. One loop takes them in turn, so that the linear solve
is compiled once.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._large import signs
from .._panels import Panel, Unknowns, fold_panels
from .._shooting import Record
from .._support.arrays import epsilon, largest, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code, succeeded
from .system import Correction, PanelSystem

_LEAST_DAMPING = 1e-3
# However fast the last steps shrank, the next is not trusted to be below this part of the last.
_BEST_CONTRACTION = 1e-3
# A solution that is this part of 1 / epsilon times its data belongs to a singular problem.
_SINGULAR = 1e-3
# Within so many tolerances of zero, against the iterate before it, the solution is zero.
_VANISHED = 100
# So many tolerances of rounding are left to the caller's error estimate.
_MOST_ROUNDING = 64


class Limits(NamedTuple):
    """Iterate until y is settled to `rtol`, or for so many `iterations`."""

    rtol: Array
    iterations: int


class NewtonResult(NamedTuple):
    """`leftover` is the error as a part of the size. `response` is the last `Correction`'s."""

    solved: Unknowns
    status: Array
    leftover: Array
    response: Array
    record: Record


class _Progress(NamedTuple):
    """Between two turns.

    Attributes:
        testing: the phase. The step is known, and the part `damping` of it is on trial.
        scale: of each channel of each component, against which lengths are measured.
        length: of the step.
        vanished: the solution is 0, which has no size to make the steps toward it look small.
    """

    testing: Array
    damping: Array
    scale: Array
    length: Array
    iterations: Array
    leftover: Array
    status: Array
    vanished: Array
    response: Array
    record: Record


class _Iterate(NamedTuple):
    """The turn that settles leaves its correction as the `step`, which is yet to be taken."""

    x: Unknowns
    step: Unknowns


class _Survey(NamedTuple):
    """The sizes of the states and of the defects of the rates, and whether no defect matters."""

    sizes: Array
    forcing: Array
    is_negligible: Array


def damped_newton(
    system: PanelSystem, start: Unknowns, limits: Limits, record: Record, wanted: Array
) -> NewtonResult:
    """`record` gains the free values and the conditions' residual from which each step starts."""
    rtol = jnp.maximum(limits.rtol, 8 * epsilon(limits.rtol))
    newton = _Newton(system, rtol, _dependence(system.only_if(wanted), start), limits.iterations)
    one = jnp.ones_like(rtol)
    first = _Progress(
        testing=jnp.bool(False),
        damping=one,
        scale=jnp.ones_like(start.states[0, ..., 0]),
        length=one,
        iterations=jnp.int32(0),
        leftover=one,
        status=code(Status.STALLED),
        vanished=jnp.bool(False),
        response=jnp.zeros(2 * start.free.shape, one.dtype),
        record=record,
    )
    last, (x, step) = repeat_while(newton.turn, first, _Iterate(start, start), wanted)
    x = select(succeeded(last.status), _moved(x, 1, step), x)
    solved = jax.tree.map(lambda part: jnp.where(last.vanished, 0, part), x)
    return NewtonResult(solved, last.status, last.leftover, last.response, last.record)


@dataclasses.dataclass
class _Newton:
    system: PanelSystem
    rtol: Array
    depends: Array
    max_iterations: int

    def turn(
        self, progress: _Progress, iterate: _Iterate, going: Array
    ) -> tuple[_Progress, _Iterate, Array]:
        """Find the step at x, or else test a part of it."""
        x, step = iterate
        testing = progress.testing
        trial = select(testing, _moved(x, progress.damping, step), x)
        system = self.system.only_if(going)
        defects = system.defects(trial)
        survey = self._survey(system, trial, defects)
        # A full step solves linear equations, and then no second one is needed to show it.
        needed = going & ~(testing & (progress.damping == 1) & survey.is_negligible)
        correction, response = recompute_if(
            needed,
            lambda: system.only_if(needed).correction(x, defects),
            Correction(jax.tree.map(jnp.zeros_like, x), progress.response),
        )

        states = trial.states, correction.states, step.states
        measured = _measure(progress, system.mesh.count, self.depends, survey.sizes, states)
        is_finite = jnp.isfinite(measured.length) & jnp.isfinite(correction.free).all()
        leftover, is_settled = self._settle(progress, measured.change, measured.length)
        is_settled &= is_finite
        contraction = measured.length / progress.length
        is_monotone = testing & is_finite & (contraction <= 1 - progress.damping / 4)
        damping = _next_damping(progress, measured.curvature, is_monotone)
        damping = jnp.where(testing, damping, progress.damping)

        iterations = progress.iterations + ~testing
        endings = {
            Status.SUCCESS: is_settled,
            Status.ILL_CONDITIONED: ~testing & self._is_singular(defects, survey, measured.after),
            Status.NON_FINITE: ~testing & ~is_finite,
            Status.MAX_SHOTS: is_monotone & (iterations >= self.max_iterations),
            Status.STALLED: damping < _LEAST_DAMPING,
        }
        has_shrunk = measured.after.max() <= _VANISHED * self.rtol * survey.sizes.max()
        following = _Progress(
            testing=~is_monotone,
            damping=damping,
            scale=measured.scale,
            length=jnp.where(testing, progress.length, measured.length),
            iterations=iterations,
            leftover=leftover,
            status=jnp.select(
                list(endings.values()), list(map(code, endings)), code(Status.STALLED)
            ),
            vanished=is_settled & has_shrunk,
            response=response,
            record=select(testing, progress.record, progress.record.add(x.free, -defects.free)),
        )
        iterate = _Iterate(
            x=select(going & (is_settled | is_monotone), trial, x),
            step=select(going & (is_settled | ~testing), correction, step),
        )
        return following, iterate, ~functools.reduce(jnp.logical_or, endings.values())

    def _survey(self, system: PanelSystem, x: Unknowns, defects: Unknowns) -> _Survey:
        def sizes(
            states: Array, rates: Array, of_states: Array, of_rates: Array
        ) -> tuple[Array, ...]:
            # A rate may be off by `rtol` of the largest on its panel, and a little more.
            beyond = jnp.maximum(abs(of_rates) - self.rtol * largest(rates)[:, None], 0)
            return largest(states, 2), largest(of_states, 2), largest(of_rates), largest(beyond)

        size, of_states, of_rates, beyond = fold_panels(
            jnp.maximum, sizes, system.mesh.count, *x.trajectory, *defects.trajectory
        )
        allowed = self.rtol * size
        equation = system.scheme.equation
        negligible = (
            jnp.isfinite(size).all()
            & (of_states <= allowed).all()
            & (beyond <= allowed[0] / equation.length**equation.alpha).all()
            & (abs(defects.free) <= allowed[0].min()).all()
        )
        return _Survey(size, of_rates, negligible)

    def _settle(self, progress: _Progress, change: Array, length: Array) -> tuple[Array, Array]:
        """The error left after a correction of this relative `change`, and whether that will do."""
        contraction = length / progress.length
        left = change * jnp.where(
            progress.testing, jnp.clip(4 * contraction, _BEST_CONTRACTION, 1), 1
        )
        # Small corrections that have stopped shrinking are rounding.
        small = change < jnp.maximum(epsilon(change) ** 0.4, _MOST_ROUNDING * self.rtol)
        in_rounding = progress.testing & (contraction > 0.5) & small
        return left, (~progress.testing | (progress.damping == 1)) & (
            (left <= self.rtol) | in_rounding
        )

    def _is_singular(self, defects: Unknowns, survey: _Survey, after: Array) -> Array:
        """Whether the step makes y far larger than all that it is to account for."""
        equation = self.system.scheme.equation
        forcing = survey.forcing * equation.length**equation.alpha
        # A condition may be on a slope, which moves y by that much more over a long span.
        of_conditions = abs(defects.free).max() * jnp.maximum(equation.length, 1)
        data = jnp.maximum(jnp.maximum(survey.sizes[0], forcing).max(), of_conditions)
        return (after[0].max() * epsilon(data) > _SINGULAR * data) & (data > 0)


class _Measures(NamedTuple):
    """Of a correction.

    Attributes:
        after: the sizes of the states once it is made.
        change: the most that it does to y, as a part of `scale`.
        curvature: the length of what the linear equations did not predict of it.
    """

    after: Array
    scale: Array
    change: Array
    length: Array
    curvature: Array


def _measure(
    progress: _Progress, count: Array, depends: Array, before: Array, states: tuple[Array, ...]
) -> _Measures:
    """The `states` are those of x, its correction and the step. `before` are the sizes of x."""
    x, correction, step = states

    def sizes(x: Array, correction: Array) -> Array:
        return abs(jnp.stack([x + correction, correction])).max(axis=-1)

    after, change = fold_panels(jnp.maximum, sizes, count, x, correction)
    scale = jnp.where(
        progress.testing, progress.scale, _scale_for(jnp.maximum(before, after), depends)
    )
    # A component that the step left at zero has no size yet to judge its correction by.
    is_new = progress.testing & (scale <= _floor(scale, depends)) & (after > scale)
    judged = jnp.where(is_new, jnp.inf, scale)

    def squares(correction: Array, step: Array) -> Array:
        both = jnp.stack([correction, correction - (1 - progress.damping) * step])
        return ((both / judged[..., None]) ** 2).mean(axis=(1, 2, 3))

    lengths = jnp.sqrt(fold_panels(jnp.add, squares, count, correction, step) / count)
    return _Measures(after, scale, (change[0] / scale[0]).max(), *lengths)


def _scale_for(sizes: Array, depends: Array) -> Array:
    """A component that vanishes is measured against those that it depends on."""
    scale = jnp.maximum(sizes, _floor(sizes, depends))
    return jnp.where(scale > 0, scale, 1)


def _floor(sizes: Array, depends: Array) -> Array:
    return epsilon(sizes) ** 0.5 * jnp.where(depends, sizes[:, None], 0).max(axis=-1)


def _dependence(system: PanelSystem, x: Unknowns) -> Array:
    """Whether the rate of each component depends on each other, directly or through a third.

    f is examined beside `x`, since entries of df/du vanish by chance at a start such as y = 0.
    """
    components = system.scheme.equation.components
    if components == 1:
        return jnp.ones((1, 1), bool)
    shift = system.typical_sizes(x)[0][:, None] * signs(x.states.shape[1:], x.states.dtype) / 64

    def on_panel(panel: Panel, states: Array) -> Array:
        return (system.scheme.block(panel, states).jacobian(states + shift) != 0).any(axis=(0, 2))

    depends = fold_panels(jnp.logical_or, on_panel, system.mesh.count, system.mesh.all, x.states)
    depends |= jnp.eye(components, dtype=bool)
    for _ in range((components - 1).bit_length()):  # each round doubles the length of the chains
        depends = (depends[:, :, None] & depends).any(axis=1)
    return depends


def _next_damping(progress: _Progress, curvature: Array, monotone: Array) -> Array:
    """Deuflhard's estimate of the best one, within a factor of 10 of the last."""
    damping = progress.damping
    best = jnp.nan_to_num(damping**2 * progress.length / (2 * curvature), nan=0, posinf=1)
    longer = jnp.minimum(jnp.clip(best, damping, 10 * damping), 1)
    return jnp.where(monotone, longer, jnp.clip(best, damping / 10, damping / 2))


def _moved(x: Unknowns, amount: Array | float, step: Unknowns) -> Unknowns:
    return jax.tree.map(lambda a, b: a + amount * b, x, step)
