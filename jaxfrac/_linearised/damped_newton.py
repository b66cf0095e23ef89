"""Newton's method on all unknowns of a `PanelSystem` at once, on a fixed mesh.

A step is damped until it passes Deuflhard's natural monotonicity test: the correction at the new
point, by the old linearisation, must be shorter. Unlike a norm of the defects, that does not depend
on how the equations are scaled, which matters in a layer.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._large import signs
from .._panels import Panel, Unknowns, fold_panels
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


class _Progress(NamedTuple):
    testing: Array  # the step is known, and a part of it is on trial
    damping: Array
    scale: Array  # of each channel of each component
    length: Array  # of the step
    iterations: Array
    leftover: Array
    status: Array
    vanished: Array
    response: Array
    log: Any


class NewtonResult(NamedTuple):
    """`leftover` is the error as a part of the size. `response` is the last `Correction`'s."""

    solved: Unknowns
    status: Array
    leftover: Array
    response: Array
    log: Any


def damped_newton(
    system: PanelSystem,
    start: Unknowns,
    rtol: Array,
    max_iterations: Array | int,
    wanted: Array,
    log: Any,
    add_to_log: Callable[[Any, Array, Array], Any],
) -> NewtonResult:
    """Iterate until y is settled to `rtol`. `add_to_log(log, free, residual)` sees each iterate."""
    rtol = jnp.maximum(rtol, 8 * epsilon(rtol))
    depends = _dependence(system.only_if(wanted), start)
    newton = _Newton(system, rtol, depends, max_iterations, add_to_log)
    one = jnp.ones_like(rtol)
    no = jnp.bool(False)
    stalled = code(Status.STALLED)
    scale = jnp.ones_like(start.states[0, ..., 0])
    response = jnp.zeros(2 * start.free.shape, one.dtype)
    first = _Progress(no, one, scale, one, jnp.int32(0), one, stalled, no, response, log)
    last, (x, step) = repeat_while(newton.turn, first, (start, start), wanted)
    x = select(succeeded(last.status), _moved(x, 1, step), x)
    solved = jax.tree.map(lambda part: jnp.where(last.vanished, 0, part), x)
    return NewtonResult(solved, last.status, last.leftover, last.response, last.log)


@dataclasses.dataclass
class _Newton:
    """A turn either finds the step at x, or tests a part of it. Both take one linear solve.

    The turn that settles leaves its correction as the step, which is yet to be taken.
    """

    system: PanelSystem
    rtol: Array
    depends: Array
    max_iterations: Array | int
    add_to_log: Callable[[Any, Array, Array], Any]

    def turn(self, now: _Progress, bulk: tuple[Unknowns, Unknowns], going: Array) -> Any:
        x, step = bulk
        testing = now.testing
        trial = select(testing, _moved(x, now.damping, step), x)
        system = self.system.only_if(going)
        defects = system.defects(trial)
        before, forcing, negligible = self._survey(system, trial, defects)
        # A full step solves linear equations, and then no second one is needed to show it.
        needed = going & ~(testing & (now.damping == 1) & negligible)
        correction, response = recompute_if(
            needed,
            lambda: system.only_if(needed).correction(x, defects),
            Correction(jax.tree.map(jnp.zeros_like, x), now.response),
        )

        states = trial.states, correction.states, step.states
        measures = _measure(now, system.mesh.count, self.depends, before, states)
        after, scale, change, length, curvature = measures
        finite = jnp.isfinite(length) & jnp.isfinite(correction.free).all()
        left, settled = self._settle(now, change, length)
        settled &= finite
        monotone = testing & finite & (length / now.length <= 1 - now.damping / 4)
        damping = jnp.where(testing, _next_damping(now, curvature, monotone), now.damping)

        iterations = now.iterations + ~testing
        endings = {
            Status.SUCCESS: settled,
            Status.ILL_CONDITIONED: ~testing & self._is_singular(defects, forcing, before, after),
            Status.NON_FINITE: ~testing & ~finite,
            Status.MAX_SHOTS: monotone & (iterations >= self.max_iterations),
            Status.STALLED: damping < _LEAST_DAMPING,
        }
        status = jnp.select(list(endings.values()), list(map(code, endings)), code(Status.STALLED))
        log = select(testing, now.log, self.add_to_log(now.log, x.free, -defects.free))
        length = jnp.where(testing, now.length, length)
        # The solution 0 has no size, against which the steps toward it would ever look small.
        vanished = settled & (after.max() <= _VANISHED * self.rtol * before.max())
        progress = _Progress(
            ~monotone, damping, scale, length, iterations, left, status, vanished, response, log
        )
        x = select(going & (settled | monotone), trial, x)
        step = select(going & (settled | ~testing), correction, step)
        return progress, (x, step), ~functools.reduce(jnp.logical_or, endings.values())

    def _survey(
        self, system: PanelSystem, x: Unknowns, defects: Unknowns
    ) -> tuple[Array, Array, Array]:
        """The sizes of the states and of the rates' defects, and whether no defect matters."""

        def sizes(states: Array, rates: Array, of_states: Array, of_rates: Array) -> Any:
            # A rate may be off by `rtol` of the largest on its panel, and a little more.
            beyond = jnp.maximum(abs(of_rates) - self.rtol * largest(rates)[:, None], 0)
            return largest(states, 2), largest(of_states, 2), largest(of_rates), largest(beyond)

        size, of_states, of_rates, beyond = fold_panels(
            jnp.maximum, sizes, system.mesh.count, *x[1:], *defects[1:]
        )
        allowed = self.rtol * size
        equation = system.scheme.equation
        negligible = (
            jnp.isfinite(size).all()
            & (of_states <= allowed).all()
            & (beyond <= allowed[0] / equation.length**equation.alpha).all()
            & (abs(defects.free) <= allowed[0].min()).all()
        )
        return size, of_rates, negligible

    def _settle(self, now: _Progress, change: Array, length: Array) -> tuple[Array, Array]:
        """The error left after a correction of this relative `change`, and whether that will do."""
        contraction = length / now.length
        left = change * jnp.where(now.testing, jnp.clip(4 * contraction, _BEST_CONTRACTION, 1), 1)
        # Small corrections that have stopped shrinking are rounding.
        small = change < jnp.maximum(epsilon(change) ** 0.4, _MOST_ROUNDING * self.rtol)
        in_rounding = now.testing & (contraction > 0.5) & small
        return left, (~now.testing | (now.damping == 1)) & ((left <= self.rtol) | in_rounding)

    def _is_singular(self, defects: Unknowns, forcing: Array, before: Array, after: Array) -> Array:
        equation = self.system.scheme.equation
        forcing *= equation.length**equation.alpha
        data = jnp.maximum(jnp.maximum(before[0], forcing).max(), abs(defects.free).max())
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
    now: _Progress, count: Array, depends: Array, before: Array, states: tuple[Array, ...]
) -> _Measures:
    """The `states` are those of x, its correction and the step. `before` are the sizes of x."""
    x, correction, step = states

    def sizes(x: Array, correction: Array) -> Array:
        return abs(jnp.stack([x + correction, correction])).max(axis=-1)

    after, change = fold_panels(jnp.maximum, sizes, count, x, correction)
    scale = jnp.where(now.testing, now.scale, _scale_for(jnp.maximum(before, after), depends))
    # A component that the step left at zero has no size yet to judge its correction by.
    is_new = now.testing & (scale <= _floor(scale, depends)) & (after > scale)
    judged = jnp.where(is_new, jnp.inf, scale)

    def squares(correction: Array, step: Array) -> Array:
        both = jnp.stack([correction, correction - (1 - now.damping) * step])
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


def _next_damping(now: _Progress, curvature: Array, monotone: Array) -> Array:
    """Deuflhard's estimate of the best one, within a factor of 10 of the last."""
    damping = now.damping
    best = jnp.nan_to_num(damping**2 * now.length / (2 * curvature), nan=0, posinf=1)
    longer = jnp.minimum(jnp.clip(best, damping, 10 * damping), 1)
    return jnp.where(monotone, longer, jnp.clip(best, damping / 10, damping / 2))


def _moved(x: Unknowns, amount: Array | float, step: Unknowns) -> Unknowns:
    return jax.tree.map(lambda a, b: a + amount * b, x, step)
