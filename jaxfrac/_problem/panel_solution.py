"""A solution on panels, and how it becomes a `Solution`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._discretisation import Initial
from .._march import time_of_ending
from .._panels import EndCurve, Points, time_rounding
from .._results import PanelValues, ShootingSolution, SomeSolution
from .._shooting import Record
from .._support.arrays import epsilon, is_traced
from .._support.derivatives import constant, differentiable_if, with_value
from .._support.status import Status, code, has_accurate_values
from .goal import Goal
from .problem import Problem
from .rounded_times import error_of_times
from .searching import Searcher


class PanelSolution(NamedTuple):
    """What an engine with a tolerance finds. Only the first two have derivatives."""

    initial: Initial
    values: PanelValues
    status: Array
    error: Array
    panels: Array
    record: Record
    residual: Array

    def fields(self, problem: Problem, goal: Goal) -> dict[str, Any]:
        """Those of a `Solution`."""
        status, error = self._with_error_of_times(*constant((problem, goal)))
        if (curve := self.values.end_curve(problem.orders)) is not None:
            t, y = _tabulate_between_ends(problem, curve)
            reached = self.values.reached
        else:
            y0 = problem.equation(False, len(self.initial)).start(self.initial)
            t, y, reached = _tabulate(problem, self.values, y0, constant(goal))
        times = self.values.event_times
        indices = self.values.event_indices
        stored = dataclasses.replace(
            self.values.of_state(problem.layout.size),
            reached=reached,
            event_times=None,
            event_indices=None,
        )
        fields = problem.state_fields(t, y, self.initial) | {"_on_panels": stored}
        if times is not None:
            count = (~jnp.isnan(times)).sum(dtype=jnp.int32)
            fields |= {"events": count, "event_times": times, "event_indices": indices}
        outcome = {"status": status, "error": error, "panels": self.panels, "_mesh": None}
        return differentiable_if(has_accurate_values(status), fields) | outcome

    def _with_error_of_times(self, problem: Problem, goal: Goal) -> tuple[Array, Array]:
        """The status and the error."""
        values = constant(self.values)
        if (error := error_of_times(problem, values)) is None:
            return self.status, self.error
        size = values.mesh.masked(abs(values.values)).max(axis=(0, 2))
        is_lost = has_accurate_values(self.status) & (error > goal.allowed(size)).any()
        status = jnp.where(is_lost, code(Status.ERROR_GROWTH), self.status)
        return status, jnp.fmax(self.error, error.max())

    def with_capacity(self, capacity: int) -> "PanelSolution":
        """With room for so many panels. The last one is repeated."""

        def pad(x: Array) -> Array:
            if not x.ndim:
                return x
            last = jnp.broadcast_to(x[-1], (capacity - len(x), *x.shape[1:]))
            return jnp.concatenate([x, last])

        return self._replace(values=jax.tree.map(pad, self.values))

    def of_search(self, searcher: Searcher, goal: Goal, **fields: Any) -> ShootingSolution:
        return searcher.with_history(
            self.fields(searcher.problem, goal) | fields, self.record, self.residual
        )


def trimmed(solution: SomeSolution) -> SomeSolution:
    """Without the repeats of the last point. NumPy cuts them, since JAX would compile for it."""
    if is_traced(solution):
        return solution
    t = np.asarray(solution.t)
    axis = solution.status.ndim
    kept = (slice(None),) * axis + (slice((t < t[..., -1:]).sum(axis=-1).max() + 1),)
    t, y = jax.device_put(jax.tree.map(lambda x: np.asarray(x)[kept], (t, solution.y)))
    fields = {"t": t, "y": y}
    if solution.events is not None:
        count = np.max(np.asarray(solution.events))
        for name in "event_times", "event_indices":
            fields[name] = jax.device_put(np.asarray(getattr(solution, name))[..., :count])
    return dataclasses.replace(solution, **fields)


def _tabulate(
    problem: Problem, solution: PanelValues, y0: Array, goal: Goal
) -> tuple[Array, Array, Array]:
    """The t and y to show, and the time up to which there is a solution.

    They are the nodes, but not those so near a jump that rounding their time would spoil them.
    The first at t1 is then repeated. If the solution stops short, the last is t1 with a y of NaN.
    An event without a reset takes the place of t1.
    """
    panels, count = solution.mesh
    values = solution.values
    capacity, _, degree = values.shape
    nodes = Points(degree, gauss=False).nodes(values.dtype)
    index = jnp.arange(capacity)
    times = panels.anchor[:, None] + (panels.offset[:, None] + nodes * panels.width[:, None])
    last = jnp.maximum(count - 1, 0)
    end = constant(times[last, -1])
    complete = (count > 0) & (
        end >= problem.t1 - 4 * epsilon(end) * (abs(end) + problem.t1 - problem.t0)
    )
    final = problem.t1
    limit = jnp.full_like(end, jnp.inf)
    if problem.event is not None and problem.event.is_terminal.any():
        assert solution.event_times is not None and solution.event_indices is not None
        time = time_of_ending(problem.event, solution.event_times, solution.event_indices)
        has_ended = ~jnp.isnan(time)
        final = jnp.where(has_ended, time, final)
        complete = complete | has_ended
        limit = jnp.where(has_ended, constant(time), limit)

    starts = solution.curve(problem.orders, y0).starts
    at_anchor = starts[lax.cummax(jnp.where(panels.is_at_anchor, index, 0))]
    first = panels.offset + nodes[0] * panels.width
    blur = time_rounding(panels.anchor[:, None], first[:, None], values[..., 0] - at_anchor)
    size = abs(values).max(axis=(0, 2))
    sharp = (blur <= goal.allowed(size) / 4).all(axis=-1)
    distinct = nodes[0] * panels.width > 2 * epsilon(end) * (abs(panels.anchor) + panels.offset)
    shown = (index < count) & ((sharp & distinct) | (index == last))
    slots = jnp.where(shown, jnp.cumsum(shown) - 1, capacity)
    source = jnp.full(capacity, last).at[slots].set(index.astype(last.dtype), mode="drop")

    points = degree * shown.sum()
    place = jnp.arange(1 + capacity * degree)
    t = jnp.append(problem.t0, times[source])
    y = jnp.concatenate([y0[None], values[source].mT.reshape(-1, len(y0))])
    t = jnp.where(place >= points + ~complete, final, t)
    y = jnp.where((place > points)[:, None], jnp.where(complete, values[last, :, -1], jnp.nan), y)
    reached = jnp.where(complete, limit, jnp.where(count > 0, end, constant(problem.t0)))
    return t, y, reached


def _tabulate_between_ends(problem: Problem, curve: EndCurve) -> tuple[Array, Array]:
    """The ends and the nodes, each once. y is read at each time as it was rounded."""
    anchor, offset, width = (x[:, None] for x in curve.mesh.all)
    exact = offset + width * curve.points.nodes(width.dtype)
    # Without the barrier XLA would cancel that rounding.
    times = lax.optimization_barrier(anchor + exact)
    offsets = with_value(times - anchor, exact)
    on_panel = jax.vmap(curve.at_offset, (None, 0))
    values = jax.vmap(on_panel)(jnp.arange(len(times)), offsets).reshape(times.size, -1)
    t = jnp.hstack([problem.t0, times.ravel(), problem.t1])
    y = jnp.vstack([curve.at(problem.t0), values, curve.at(problem.t1)])

    # A node within rounding of an end would be read outside its own panel.
    rounding = 8 * epsilon(t) * abs(anchor)
    is_inner = (abs(exact) > rounding).ravel() & (jnp.diff(t)[:-1] > 0)
    shown = jnp.flatnonzero(jnp.append(True, is_inner), size=len(t), fill_value=len(t) - 1)
    return t[shown], y[shown]
