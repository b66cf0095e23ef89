"""Where Newton's method over the whole span starts."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._discretisation import Trajectory
from .._linearised import PanelSystem
from .._panels import Family, Panel, Panels, PanelScheme, Unknowns, scan_panels
from .._support.arrays import all_finite, gamma, select
from .._support.derivatives import constant
from .._support.linalg import solve
from .._support.loops import repeat_while
from .searching import Searcher

# A function is resolved this well, as a part of its size, before Newton starts from it.
_RESOLVED = 1e-4
_MAX_CUTS = 12


class Guess(eqx.Module):
    """The free initial values, and y itself if the user gave a function.

    Without one, y is the Taylor polynomial of the initial values. With `bend`, a multiple of
    t^alpha is added that makes it meet the conditions. A component of order 0 has no initial value,
    and starts from its entry in `level`, if that is given.
    """

    free: Array
    function: Callable[[Array], Array] | None = None
    bend: bool = eqx.field(static=True, default=False)
    level: Array | None = None

    @classmethod
    def of(cls, searcher: Searcher) -> "Guess":
        t0, t1 = constant((searcher.problem.t0, searcher.problem.t1))
        conditions, boundary = constant((searcher.conditions, searcher.boundary))
        if (free := searcher.guessed_free()) is None:
            return cls(boundary.nearest_polynomial(t0, t1 - t0))
        if conditions.curve is None and searcher.problem.algebraic is not None:
            level = searcher.problem.flat(conditions.guess[0])
            return cls(free, level=jnp.append(level, conditions.flat_unknowns(free.dtype)))
        if conditions.curve is None:
            return cls(free, bend=True)
        unknowns = conditions.flat_unknowns(free.dtype)
        return cls(free, Partial(_with_unknowns, conditions.curve.function, unknowns))

    @property
    def is_default(self) -> bool:
        return self.function is None and not self.bend

    def resolved_on(self, scheme: PanelScheme, mesh: Panels, wanted: Array) -> Panels:
        """`mesh`, cut until it shows the layers of the function, which may be a solution."""
        return mesh if self.function is None else _resolving(self.function, scheme, mesh, wanted)

    def on_panels(self, system: PanelSystem) -> Unknowns:
        if self.function is None:
            return self._from_initial_values(system)
        states = _sampled(self.function, system.scheme, system.mesh)
        return Unknowns(self.free, states, jnp.zeros_like(states[:, 0]))

    def _from_initial_values(self, system: PanelSystem) -> Unknowns:
        scheme = system.scheme
        mesh = system.mesh
        equation = system.scheme.equation
        initial = system.closure.initial_values(self.free)
        order = scheme.kernel.order

        def terms(_: None, panel: Panel) -> tuple[None, Any]:
            elapsed = scheme.elapsed(panel, scheme.points.nodes(scheme.dtype))
            power = elapsed**order / gamma(order + 1) if self.bend else None
            return None, (scheme.taylor_terms(panel, initial), power)

        _, (taylor, power) = scan_panels(terms, None, mesh.all, mesh.count)
        straight = Unknowns(self.free, taylor, jnp.zeros_like(taylor[:, 0]))
        if not self.bend or len(self.free) != equation.components:
            return straight

        def bent(rate: Array) -> Unknowns:
            added = Trajectory(power * rate[:, None], mesh.masked(straight.rates + rate[:, None]))
            return Unknowns(self.free, taylor + added.states, added.rates)

        zeros = jnp.zeros_like(self.free)
        twice = jax.jacfwd(lambda rate: 2 * (system.conditions(bent(rate)),), has_aux=True)
        jacobian, residual = twice(zeros)
        rate = -solve(jacobian, residual)
        return bent(jnp.where(all_finite(rate), rate, 0))


def _with_unknowns(function: Callable[[Array], Array], unknowns: Array, t: Array) -> Array:
    return jnp.concatenate([function(t), unknowns])


def _values(function: Callable[[Array], Array], scheme: PanelScheme, panel: Panel) -> Array:
    return jax.vmap(function, out_axes=1)(scheme.times(panel, scheme.points.nodes(scheme.dtype)))


def _sampled(function: Callable[[Array], Array], scheme: PanelScheme, mesh: Panels) -> Array:
    """Every channel at every node. A fractional derivative is taken as if the next whole one had
    been constant since t0, which is rough, but this is only a start."""
    lower = scheme.equation.lower_orders[:, None, None]
    whole = jnp.ceil(lower)

    def differentiation(family: Family) -> np.ndarray:
        slopes = np.polynomial.legendre.legder(family.to_legendre, scl=2)
        return np.polynomial.legendre.legval(2 * family.nodes - 1, slopes).T

    def sample(_: None, panel: Panel) -> tuple[None, Array]:
        y = derivative = _values(function, scheme, panel)
        chosen = jnp.zeros((len(lower), *y.shape), y.dtype)
        for k in range(1, 5 if len(lower) else 1):
            derivative = scheme.points.apply(differentiation, derivative) / panel.width
            chosen = jnp.where(whole == k, derivative, chosen)
        elapsed = scheme.elapsed(panel, scheme.points.nodes(scheme.dtype))
        channels = chosen * elapsed ** (whole - lower) / gamma(whole - lower + 1)
        return None, scheme.equation.with_all_channels(jnp.concatenate([y[None], channels]))

    return scan_panels(sample, None, mesh.all, mesh.count)[1]


def _resolving(
    function: Callable[[Array], Array], scheme: PanelScheme, mesh: Panels, wanted: Array
) -> Panels:
    def measure(_: None, panel: Panel) -> tuple[None, tuple[Array, Array]]:
        y = _values(function, scheme, panel)
        at_edges = jax.vmap(function, out_axes=1)(scheme.times(panel, jnp.arange(2, dtype=y.dtype)))
        missed = abs(scheme.points.apply(lambda family: family.to_edges, y) - at_edges)
        return None, (missed.max(axis=-1), abs(at_edges).max(axis=-1))

    def cut(cuts: Array, mesh: Panels, going: Array) -> tuple[Array, Panels, Array]:
        missed, size = scan_panels(measure, None, mesh.all, mesh.count)[1]
        rough = (missed > _RESOLVED * size.max(axis=0)).any(axis=-1)
        finer = mesh.cut(jnp.where(rough, 3, 1).astype(jnp.int32), jnp.ones_like(mesh.all.width))
        going &= rough.any() & (finer.count <= mesh.capacity // 4)
        return cuts + 1, select(going, finer, mesh), going & (cuts < _MAX_CUTS)

    return repeat_while(cut, jnp.zeros((), scheme.dtype), mesh, wanted)[1]
