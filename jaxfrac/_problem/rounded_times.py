"""What the rounding of times does to y, where no finer mesh would show it.

Two solves round the same times alike, so their difference misses it. It matters in three cases.
A clock can tell times apart less well than the user's own time does. And far from t = 0, the
edges that follow a delay, and the times of events, are rounded by a noticeable part of the span.
In each, the error is the rounding of the time times the slope of y.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._panels import Points, blur
from .._results import FAR_OFFSET, PanelValues
from .._support.arrays import epsilon
from .problem import Problem

# Within this part of the span after t0 or a jump, y is so steep that no time could be exact enough.
_EXEMPT = 1e-6
_STEEPEST = 8  # times the mean slope of y


def error_of_times(problem: Problem, solution: PanelValues) -> Array | None:
    """For each component, or None if the problem has nothing of the kind."""
    if problem.clock is not None:
        return _of_clock(problem, solution)
    if problem.delays is None and problem.event is None:
        return None
    length = problem.t1 - problem.t0
    rises = solution.mesh.masked(abs(jnp.diff(solution.values))).sum(axis=(0, 2))
    shift = _of_delays(problem, solution) + _of_events(problem, solution)
    return jnp.where(abs(problem.t0) > FAR_OFFSET * length, _STEEPEST * shift * rises / length, 0)


def _of_clock(problem: Problem, solution: PanelValues) -> Array | None:
    assert problem.clock is not None
    anchors, offsets, widths = solution.mesh.all
    rounding = problem.clock.excess_rounding(anchors + (offsets + widths))
    if rounding is None:
        return None
    nodes = Points(solution.values.shape[-1], gauss=False).nodes(widths.dtype)
    slopes = abs(jnp.diff(solution.values)) / (widths[:, None, None] * jnp.diff(nodes))
    since = offsets[:, None] + widths[:, None] * nodes[1:]
    slopes = jnp.where((since > _EXEMPT * (problem.t1 - problem.t0))[:, None], slopes, 0)
    return solution.mesh.masked(rounding[:, None] * slopes.max(axis=-1)).max(axis=0)


def _of_delays(problem: Problem, solution: PanelValues) -> Array | float:
    """How far the delays that the march has used are from the given ones."""
    if problem.delays is None:
        return 0.0
    mesh = solution.mesh

    def at_anchor(anchor: Array) -> Array:
        assert problem.delays is not None
        lags = problem.delays.lags(anchor)
        reach = blur(anchor, problem.t0)
        delayed = anchor - lags
        sources = mesh.all.anchor[jax.vmap(mesh.locate, (0, None))(delayed, reach)[0]]
        used = jnp.where(abs(delayed - sources) <= reach, sources, delayed)
        # Without the barrier XLA would cancel the rounding that this is to measure.
        missed = abs(
            jax.lax.optimization_barrier(anchor - jax.lax.optimization_barrier(used)) - lags
        )
        return jnp.where(lags < problem.t1 - problem.t0, missed, 0).max()

    return mesh.masked(jax.vmap(at_anchor)(mesh.all.anchor)).max()


def _of_events(problem: Problem, solution: PanelValues) -> Array | float:
    """Each is off by a rounding, unless its condition shows it to be at a time that is exact."""
    rules = problem.event
    times = solution.event_times
    if rules is None or times is None or solution.event_indices is None:
        return 0.0

    def share(t: Array, index: Array) -> Array:
        y = solution.values[solution.mesh.locate(t, 0.0)[0], :, -1]
        here, after = (rules.values(x, y)[index] for x in (t, jnp.nextafter(t, jnp.inf)))
        return jnp.where(index >= 0, jnp.fmin(abs(here / (after - here)), 1), 0)

    shares = jax.vmap(share)(jnp.where(jnp.isnan(times), problem.t0, times), solution.event_indices)
    return epsilon(times) * abs(problem.t0) * jnp.linalg.norm(shares)
