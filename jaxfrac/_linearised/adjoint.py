"""The transpose of `PanelSystem.correction`, in one march from t1 back to t0.

With the Taylor terms T, the integrals W, J = df/du and the conditions' rows C, the equations

    C (ds, du, dF) = c,    du - T ds - W dF = a,    dF - J du = b

have the transpose, for a given g = (g_s, g_u, g_F),

    p = (g - C'm)_u + J'q,    q = (g - C'm)_F + W'p,    0 = (g - C'm)_s + T'p.

That is the same kind of problem with time reversed. The multipliers m are its free values, and the
last equation is its condition.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Trajectory
from .._panels import HistoryToTranspose, Panel, PanelScheme, Unknowns, Width, solve_linearised
from .._support.arrays import Tree
from .._support.linalg import solve
from .._support.sharding import varying
from .godunov import combined, march_columns, particular_plus
from .system import PanelSystem

Sums = tuple[Array, ...]  # those of a `History`, without its unit


class _Columns(NamedTuple):
    """`shares` are m, and then how much of g. `missed` is the last equation, summed so far."""

    shares: Array
    missed: Array
    history: Sums


def adjoint(system: PanelSystem, at: Unknowns, given: Unknowns) -> Unknowns:
    """(m, p, q) for the `given` g, with the equations linearised `at` these unknowns."""
    scheme = system.scheme
    count = len(at.free)
    rows = jax.jacrev(system.conditions)(at)
    sources = jax.tree.map(lambda row, g: jnp.concatenate([-row, g[None]]), rows, given)
    scales = _scales(system, at)
    row_scale = sum((abs(x) * k).sum(range(1, x.ndim)) for x, k in zip(rows, scales, strict=True))

    def advance(
        columns: _Columns, inputs: tuple[Panel, Array, Array, Trajectory]
    ) -> tuple[_Columns, Trajectory, Array]:
        panel, earlier_unit, states, of_sources = inputs
        right = combined(columns.shares, of_sources)
        history, (p, q) = _back_through(
            system.scheme, panel, earlier_unit, states, columns.history, right
        )
        missed = columns.missed
        if count:
            to_free = _transpose(lambda free: system.taylor_change(panel, at, free), at.free)
            missed += jax.vmap(to_free)(p)[0]
        parts = columns.shares[:, :-1] * row_scale, missed * scales.free, p * scales.states
        measures = jnp.hstack([part.reshape(count + 1, -1) for part in parts])
        return _Columns(columns.shares, missed, history), Trajectory(p, q), measures

    shares = jnp.eye(count + 1, dtype=scheme.dtype)
    start = _Columns(shares, sources.free, scheme.empty_history(count + 1)[1:])
    by_panel = jax.tree.map(lambda x: x.swapaxes(0, 1), sources.trajectory)
    inputs = system.mesh.all, system.earlier_units(), at.states, by_panel
    end, values = march_columns(advance, start, count, inputs, system.mesh.count, reverse=True)
    amounts = solve(end.missed[:-1].T, -end.missed[-1]) if count else at.free
    found = particular_plus(amounts[:, None], Unknowns(end.shares[:, :-1], *values))
    return jax.tree.map(lambda x: x[0], found)


def _back_through(
    scheme: PanelScheme, panel: Panel, earlier_unit: Array, at: Array, later: Sums, g: Trajectory
) -> tuple[Sums, Trajectory]:
    """The three linear steps of a panel, transposed and in reverse. Returns the history, (p, q)."""
    unit = scheme.unit(panel)
    width = Width.of(panel.width / unit)
    block = scheme.block(panel, at)
    jacobian = block.jacobian(at)

    def enter(sums: Sums) -> tuple[Sums, Array]:
        history = HistoryToTranspose(earlier_unit, *sums).in_unit(unit)
        return history[1:], scheme.past(panel, width, history)

    def solve_panel(shift: Array, source: Array) -> tuple[Array, Array]:
        return solve_linearised(block, jacobian, shift, source)

    def leave(sums: Sums, rates: Array) -> Sums:
        return scheme.after(panel, width, HistoryToTranspose(unit, *sums), rates)[1:]

    carried, felt_later = _transpose(leave, later, g.rates)(later)
    p, q = _transpose(solve_panel, *g)((g.states, g.rates + felt_later))
    (earlier,) = _transpose(enter, later)((carried, p))
    return earlier, Trajectory(p, q)


def _transpose(linear: Callable[..., Tree], *examples: object) -> Callable[[Tree], tuple]:
    transposed = jax.linear_transpose(lambda *x: varying(linear(*x)), *varying(examples))
    return lambda cotangents: transposed(varying(cotangents))


def _scales(system: PanelSystem, at: Unknowns) -> Unknowns:
    """Typical sizes of the unknowns. Times these, all multipliers have the same unit."""
    size, of_free = system.typical_sizes(at)
    length = system.scheme.equation.length
    order = system.scheme.kernel.order
    of_rates = size[:, None] / length ** order[0]
    return Unknowns(of_free, of_rates * length**order, of_rates)
