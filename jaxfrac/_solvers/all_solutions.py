"""Find every solution of a problem that has one free initial value."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._arguments import (
    BoundaryData,
    Inputs,
    Problem,
    Settings,
    length_of,
    meeting_habits,
    read_bc,
    read_orders,
    read_problem,
    read_settings,
    read_terminal,
)
from .._boundary import Condition, Conditions
from .._methods import Adaptive, Method
from .._results import ShootingSolution, warn_on_failure
from .._shooting import Found, GlobalNewton, Rule, Shot
from .._support.arrays import epsilon, pad_time, select
from .._support.checks import check_count
from .._support.derivatives import constant
from .._support.programs import compiled
from .._support.status import Status, code, succeeded
from .adaptive_programs import AdaptiveShooter
from .self_check import DEFAULT_METHOD, solve_and_check
from .shooter import Shooter
from .to_tolerance import BOUNDARY_PANELS, with_enough_panels


@meeting_habits
def find_solutions(
    f: Callable[..., Any],
    alpha: Any,
    t_span: Any,
    bc: Any,
    search: Any,
    *,
    max_solutions: int = 8,
    samples: int = 256,
    args: Sequence[Any] = (),
    method: Method | Adaptive = DEFAULT_METHOD,
    lower_orders: Sequence[Any] = (),
    estimate_error: bool = False,
    shooting: Rule | None = None,
    tol: Any = None,
    max_shots: int = 64,
) -> ShootingSolution:
    r"""Find the solutions of $D^\alpha y = f(t, y)$ whose one free initial value lies in `search`.

    It shoots at `samples` equally spaced values as one batch, and refines each sign change of the
    residual. It misses two roots between the same neighbouring samples, and a root at which the
    residual touches zero without crossing. The other arguments are those of `solve_bvp`.

    Args:
        bc: `(left, right)`. Or, for 0 < alpha <= 1, the one value `y_end` of a terminal problem.
        search: `(low, high)`, the range of what `guess` would start in `solve_bvp`.
        max_solutions: the number of slots in the result.
        samples: the number of shots in the scan.

    Returns:
        A `ShootingSolution` with a leading axis of slots, in ascending order of the free value.
            `success` marks those that hold a solution, so `sol[sol.success]` keeps just them.
            `truncated` says that there were more. That warns, and so does finding none.

    Examples:
        >>> bratu = lambda t, y: -jnp.exp(y)
        >>> slots = jf.find_solutions(bratu, 1.8, (0, 1), (0, 0), (0, 16), method=jf.Collocation())
        >>> print(slots[slots.success].dy0.round(4))
        [ 0.6592 14.6589]
    """
    inputs = Inputs(f, alpha, t_span, bc, search, args, lower_orders)
    if isinstance(bc, Conditions):
        alpha = read_orders(inputs, alpha, 0, 4)
        conditions = read_bc(inputs, bc, None, alpha, t_span)
    elif length_of(bc) is None and not callable(bc) and not isinstance(bc, Condition):
        alpha = read_orders(inputs, alpha, 0, 1, " Higher orders need bc = (left, right).")
        conditions = read_terminal(inputs, bc, None, alpha)
    else:
        alpha = read_orders(inputs, alpha, 1, 2, " For orders up to 1, give only y_end as bc.")
        conditions = read_bc(inputs, bc, None, alpha, t_span)
    if (free := conditions.free) > 1:
        raise ValueError(
            f"find_solutions searches one free number, but this problem has {free}. For a system "
            "or a function bc, use jax.vmap of solve_bvp over several guesses."
        )
    problem = read_problem(inputs, f, alpha, t_span, conditions.layout, args, method, lower_orders)
    settings = read_settings(inputs, problem, conditions, shooting, tol, max_shots, estimate_error)
    search = inputs.interval("search", search)
    slots = check_count("max_solutions", max_solutions, 10_000)
    samples = check_count("samples", samples, 10**7, least=2)
    if isinstance(shooting, GlobalNewton):
        raise ValueError(
            "find_solutions scans single shots, so it cannot use GlobalNewton. Call solve_bvp with "
            "a guess for each branch."
        )

    def find(problem: Problem) -> ShootingSolution:
        return _find(problem, conditions, settings, search, inputs.valid, slots, samples)

    if problem.goal is None:
        solution = solve_and_check(
            find, problem, settings.estimate_error, conditions, settings, search
        )
    else:
        solution = with_enough_panels(find, problem, BOUNDARY_PANELS)
    warn_on_failure(solution)
    return solution


@compiled
def _find(
    problem: Problem,
    conditions: BoundaryData,
    settings: Settings,
    search: tuple[Array, Array],
    valid: Array,
    slots: int,
    samples: int,
) -> ShootingSolution:
    kind = Shooter if problem.goal is None else AdaptiveShooter
    shooter: Any = kind(problem, conditions, settings)
    guesses = jnp.linspace(*constant(search), samples)[:, None]
    free = jnp.where(valid, jax.vmap(constant(shooter.boundary).to_free)(guesses), jnp.nan)
    shots = shooter.sample(free)

    # A jump at a blow-up uses up a candidate too, so there are more of them than slots.
    candidate, first, second = _brackets(shots)
    candidate = pad_time(candidate, 0, slots)  # there may be fewer samples than slots
    chosen = jnp.argsort(~candidate, stable=True)[: 2 * slots + 4]

    def refine(index: Array) -> Found:
        start = shooter.start(first[index], candidate[index])
        return shooter.search(dataclasses.replace(start, second=second[index], bracket=True))

    found = jax.vmap(refine)(chosen)
    root = found.best.free[:, 0]
    # With a mesh for each shot, a root at a sample can come out just beside it.
    slack = 0 if problem.goal is None else 1e-3 * abs(free[1, 0] - free[0, 0])
    low, high = jnp.sort(jnp.stack([first[chosen, 0], second[chosen, 0]]), axis=0)
    in_bracket = (root >= low - slack) & (root <= high + slack)
    # Two brackets can both accept the sample between them.
    repeated = abs(root - jnp.append(jnp.nan, root[:-1])) <= slack
    keep = succeeded(found.status) & in_bracket & ~repeated
    truncated = (keep.sum() > slots) | (candidate.sum() > len(chosen))

    # After the solutions come the candidates that failed, which keep only their status.
    failed = candidate[chosen] & ~succeeded(found.status)
    ranking = jnp.argsort(jnp.where(keep, 0, jnp.where(failed, 1, 2)), stable=True)
    nothing = jnp.where(shots.usable.any(), code(Status.NO_SOLUTION), shots.status[0])
    # A sample that ran out of panels may hide a root.
    crowded = (shots.status == code(Status.TOO_MANY_PANELS)).any()
    nothing = jnp.where(crowded, code(Status.TOO_MANY_PANELS), nothing)
    nothing = jnp.where(valid, nothing, code(Status.INVALID_INPUT))

    def fill(index: Array) -> ShootingSolution:
        outcome = jax.tree.map(lambda x: x[index], found)
        empty = jax.tree.map(
            lambda x: jnp.full_like(x, jnp.nan if eqx.is_inexact_array(x) else 0), outcome
        )
        empty = empty._replace(status=jnp.where(failed[index], outcome.status, nothing))
        solution = shooter.solution(select(keep[index], outcome, empty))
        return dataclasses.replace(solution, truncated=truncated)

    return jax.vmap(fill)(ranking[:slots])


def _brackets(shots: Shot) -> tuple[Array, Array, Array]:
    """For each sample: whether a root may lie at it or before the next, and the two guesses.

    A failed shot counts with the side on which it escaped, since a root can lie between it and a
    usable neighbour, or even between two failed shots.
    """
    residual = shots.residual[:, 0]
    hit = shots.usable & (abs(residual) <= 4 * epsilon(residual) * shots.residual_scale[:, 0])
    sign = jnp.where(hit, 0, jnp.sign(residual))
    crossing = pad_time(sign[:-1] * sign[1:] < 0, 0, 1)
    following = jnp.concatenate([shots.free[1:], shots.free[-1:]])
    return hit | crossing, shots.free, following
