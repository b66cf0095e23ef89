"""Newton's method on all unknowns of a `System` at once, on a fixed mesh.

A step is damped until it passes Deuflhard's natural monotonicity test: the correction at the new
point, by the old linearisation, must be shorter. Unlike a norm of the defects, that does not depend
on how the equations are scaled, which matters in a layer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon, select
from .._support.loops import recompute_if, repeat_while
from .._support.status import Status, code
from .linearised import System
from .scheme import Unknowns

_LEAST_DAMPING = 1e-3


class Iterated(NamedTuple):
    """`leftover` is the distance left to the solution, as a part of its size."""

    solved: Unknowns
    status: Array
    iterations: Array
    leftover: Array
    log: Any


class _Progress(NamedTuple):
    testing: Array  # the step is known, and a part of it is on trial
    damping: Array
    scale: Array  # of each channel of each component
    length: Array  # of the step
    iterations: Array
    leftover: Array
    status: Array
    log: Any


def damped_newton(
    system: System,
    start: Unknowns,
    rtol: Array,
    max_iterations: Array | int,
    wanted: Array,
    log: Any,
    add_to_log: Callable[[Any, Array, Array], Any],
) -> Iterated:
    """Iterate until y is settled to `rtol`. `add_to_log(log, free, residual)` sees each iterate."""
    eps, mesh, equation = epsilon(rtol), system.mesh, system.scheme.equation
    rtol = jnp.maximum(rtol, 8 * eps)

    def sizes(x: Unknowns) -> Array:
        return mesh.masked(abs(x.states)).max(axis=(0, 3))

    def norm(change: Array, scale: Array) -> Array:
        squares = mesh.masked((change / scale[..., None]) ** 2)
        return jnp.sqrt(squares.sum() / (mesh.count * change[0].size))

    def iterate(now: _Progress, bulk: tuple[Unknowns, Unknowns], going: Array) -> Any:
        x, step = bulk
        damping, testing = now.damping, now.testing
        trial = select(testing, _moved(x, damping, step), x)
        defects = system.only_if(going).defects(trial)
        # A full step solves linear equations, and then no second one is needed to show it.
        solves = testing & (damping == 1) & _is_negligible(system, trial, defects, rtol)
        nothing = jax.tree.map(jnp.zeros_like, x)
        solving = system.only_if(going & ~solves)
        correction = recompute_if(going & ~solves, lambda: solving.correction(x, defects), nothing)
        aim = _moved(trial, 1, correction)

        before, after, moved = sizes(trial), sizes(aim), sizes(correction)
        scale = jnp.maximum(before, after)
        scale = jnp.maximum(scale, eps**0.5 * scale.max(axis=1, keepdims=True))
        scale = jnp.where(testing, now.scale, jnp.where(scale > 0, scale, 1))
        length = norm(correction.states, scale)
        contraction = length / now.length
        finite = jnp.isfinite(length) & jnp.isfinite(correction.free).all()

        # The next correction would be smaller than this one by the contraction or more.
        change = (moved[0] / scale[0]).max()
        full = ~testing | (damping == 1)
        left = change * jnp.where(testing, jnp.clip(4 * contraction, 1e-3, 1), 1)
        in_rounding = testing & (contraction > 0.5) & (change < eps**0.4)
        settled = finite & full & ((left <= rtol) | in_rounding)

        monotone = finite & (contraction <= 1 - damping / 4)
        curvature = norm(correction.states - (1 - damping) * step.states, scale)
        best = jnp.nan_to_num(damping**2 * now.length / (2 * curvature), nan=0, posinf=1)
        longer, shorter = (
            jnp.clip(best, damping, 10 * damping),
            jnp.clip(best, damping / 10, damping / 2),
        )
        damping = jnp.where(testing, jnp.where(monotone, jnp.minimum(longer, 1), shorter), damping)

        iterations = now.iterations + ~testing
        # Only a singular problem answers its data with a solution that is so much larger.
        forcing = abs(defects.rates).max(axis=(0, 2)) * equation.length**equation.alpha
        data = jnp.maximum(jnp.maximum(before[0], forcing).max(), abs(defects.free).max())
        singular = ~testing & (after[0].max() * eps > 1e-3 * data) & (data > 0)
        undefined = ~testing & ~finite
        exhausted = testing & monotone & (iterations >= max_iterations)
        status = jnp.select(
            [settled, singular, undefined, exhausted],
            [
                code(Status[name])
                for name in ("SUCCESS", "ILL_CONDITIONED", "NON_FINITE", "MAX_SHOTS")
            ],
            code(Status.STALLED),
        )
        progress = _Progress(
            testing=~(testing & monotone),
            damping=damping,
            scale=scale,
            length=jnp.where(testing, now.length, length),
            iterations=iterations,
            leftover=left,
            status=status,
            log=select(testing, now.log, add_to_log(now.log, x.free, -defects.free)),
        )
        # The solution 0 has no size, against which the steps toward it would ever look small.
        vanished = settled & (after.max() <= 100 * rtol * before.max())
        x = select(going & settled, aim, select(going & testing & monotone, trial, x))
        x = jax.tree.map(lambda part: jnp.where(going & vanished, 0, part), x)
        failed = singular | undefined | exhausted | (damping < _LEAST_DAMPING)
        return progress, (x, select(testing, step, correction)), ~settled & ~failed

    one = jnp.ones_like(rtol)
    first = _Progress(
        jnp.bool(False), one, sizes(start), one, jnp.int32(0), one, code(Status.STALLED), log
    )
    last, (solved, _) = repeat_while(iterate, first, (start, start), wanted)
    return Iterated(solved, last.status, last.iterations, last.leftover, last.log)


def _is_negligible(system: System, x: Unknowns, defects: Unknowns, rtol: Array) -> Array:
    equation, size = system.scheme.equation, system.mesh.masked(abs(x.states)).max(axis=(0, 3))
    rate = (
        abs(x.rates).max(axis=-1, keepdims=True)
        + (size[0] / equation.length**equation.alpha)[:, None]
    )
    return (
        (abs(defects.states) <= rtol * size[..., None]).all()
        & system.mesh.masked(abs(defects.rates) <= rtol * rate, True).all()
        & (abs(defects.free) <= rtol * size[0].min()).all()
    )


def _moved(x: Unknowns, amount: Array | float, step: Unknowns) -> Unknowns:
    return jax.tree.map(lambda a, b: a + amount * b, x, step)
