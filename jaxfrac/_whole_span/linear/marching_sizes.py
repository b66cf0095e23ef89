"""How the marching solver measures an iterate, its defects and a correction.

Each measure is a fold over the panels that the mesh really has. Sizes are those of the states, with
axes (channel, component).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._large import signs
from ..._linearised import PanelSystem
from ..._panels import Panel, Unknowns, fold_panels
from ..._support.arrays import epsilon, largest
from ..._support.loops import fori_loop, recompute_if

# A solution that is this part of 1 / epsilon times its data belongs to a singular problem.
_SINGULAR = 1e-3


class Survey(NamedTuple):
    """Of an iterate and its defects.

    Attributes:
        of_rates: the largest defects.
        of_conditions: about the change of y that their residual calls for.
        is_negligible: no defect can move y by the tolerance.
    """

    sizes: Array
    of_rates: Array
    of_conditions: Array
    is_negligible: Array

    @classmethod
    def of(cls, system: PanelSystem, x: Unknowns, defects: Unknowns, rtol: Array) -> "Survey":
        def on_panel(
            states: Array, rates: Array, of_states: Array, of_rates: Array
        ) -> tuple[Array, ...]:
            # A rate may be off by `rtol` of the largest on its panel, and a little more.
            beyond = jnp.maximum(abs(of_rates) - rtol * largest(rates)[:, None], 0)
            return largest(states, 2), largest(of_states, 2), largest(of_rates), largest(beyond)

        sizes, of_states, of_rates, beyond = fold_panels(
            jnp.maximum, on_panel, system.mesh.count, *x.trajectory, *defects.trajectory
        )
        allowed = rtol * sizes
        equation = system.scheme.equation
        is_negligible = (
            jnp.isfinite(sizes).all()
            & (of_states <= allowed).all()
            & (beyond <= allowed[0] / equation.length**equation.alpha).all()
            & (abs(defects.free) <= rtol * system.scale_of_conditions(x, sizes[0])).all()
        )
        # A condition may be on a slope, which moves y by that much more over a long span.
        as_given = jnp.maximum(equation.length, 1)
        per_unit = system.scale_of_conditions(x, jnp.ones_like(sizes[0]))
        to_y = jnp.maximum(as_given, jnp.where(per_unit > 0, 1 / per_unit, 0))
        return cls(sizes, of_rates, (abs(defects.free) * to_y).max(), is_negligible)

    def is_outgrown(self, system: PanelSystem, sizes: Array) -> Array:
        """Whether a y of these `sizes` is far larger than all that a step is to account for."""
        equation = system.scheme.equation
        forcing = self.of_rates * equation.length**equation.alpha
        data = jnp.maximum(jnp.maximum(self.sizes[0], forcing).max(), self.of_conditions)
        return (sizes[0].max() * epsilon(data) > _SINGULAR * data) & (data > 0)


class Sizes(NamedTuple):
    """Of an iterate `before` and `after` a correction, and of that itself."""

    before: Array
    after: Array
    of_correction: Array

    @classmethod
    def of(cls, system: PanelSystem, x: Unknowns, correction: Unknowns, survey: Survey) -> "Sizes":
        def on_panel(states: Array, change: Array) -> Array:
            return abs(jnp.stack([states + change, change])).max(axis=-1)

        after, of_correction = fold_panels(
            jnp.maximum, on_panel, system.mesh.count, x.states, correction.states
        )
        return cls(survey.sizes, after, of_correction)

    def as_scale(self, depends: Array) -> Array:
        """For lengths. A component that vanishes is measured against those that it depends on."""
        sizes = jnp.maximum(self.before, self.after)
        scale = jnp.maximum(sizes, _floor(sizes, depends))
        return jnp.where(scale > 0, scale, 1)

    def of_result(self, system: PanelSystem, x: Unknowns, depends: Array) -> Array:
        """Of y after the correction of `x`. A component that may be only the rounding of others is
        measured against what those contribute to it."""
        sizes = self.after[0]
        if len(sizes) > 1:
            floor = _floor(self.after, depends)[0]
            is_any_tiny = ((sizes > 0) & (sizes < floor)).any()
            live = system.only_if(is_any_tiny)
            received = recompute_if(is_any_tiny, lambda: _received(live, x, self.after), sizes)
            sizes = jnp.maximum(sizes, jnp.fmin(floor, epsilon(sizes) ** 0.5 * received))
        return jnp.where(sizes > 0, sizes, jnp.inf)

    def outgrow(self, scale: Array, depends: Array) -> Array:
        """Where the step left a component at zero, its `scale` cannot judge the correction."""
        return (scale <= _floor(scale, depends)) & (self.after > scale)


class Lengths(NamedTuple):
    """Root mean squares of a correction c at x + l d, and of c - (1 - l) d.

    The second is zero for linear equations.
    """

    whole: Array
    unpredicted: Array

    @classmethod
    def of(
        cls, system: PanelSystem, correction: Unknowns, step: Unknowns, damping: Array, scale: Array
    ) -> "Lengths":
        def on_panel(correction: Array, step: Array) -> Array:
            both = jnp.stack([correction, correction - (1 - damping) * step])
            return ((both / scale[..., None]) ** 2).mean(axis=(1, 2, 3))

        count = system.mesh.count
        squares = fold_panels(jnp.add, on_panel, count, correction.states, step.states)
        return cls(*jnp.sqrt(squares / count))


def dependence(system: PanelSystem, x: Unknowns) -> Array:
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


def is_solved_by_zero(system: PanelSystem, like: Unknowns, wanted: Array) -> Array:
    """False unless it is `wanted`. Only then is f evaluated at 0, where it need not be defined."""
    scheme = system.scheme
    zero = jax.tree.map(jnp.zeros_like, like)
    initial = system.closure.initial_values(zero.free)

    def has_defect(panel: Panel) -> Array:
        states = scheme.taylor_terms(panel, initial)
        return (states != 0).any() | (scheme.block(panel, states).rates(states) != 0).any()

    def examine() -> Array:
        mesh = system.only_if(wanted).mesh
        on_some_panel = fold_panels(jnp.logical_or, has_defect, mesh.count, mesh.all)
        return ~on_some_panel & (system.conditions(zero) == 0).all()

    return recompute_if(wanted, examine, jnp.bool(False))


def _received(system: PanelSystem, x: Unknowns, sizes: Array) -> Array:
    """The most that the other components can add to each, by df/du, and through a third."""
    equation = system.scheme.equation

    def on_panel(panel: Panel, states: Array) -> Array:
        return abs(system.scheme.block(panel, states).jacobian(states)).max(axis=0)

    # The axes are (component of f, channel, component of u).
    slopes = fold_panels(jnp.maximum, on_panel, system.mesh.count, system.mesh.all, x.states)
    is_own = jnp.eye(equation.components, dtype=bool)[:, None]
    gains = jnp.where(is_own, 0, slopes) * (equation.length**equation.alpha)[:, None, None]

    def pass_on(_: Array, received: Array) -> Array:
        return jnp.maximum(received, (gains.sum(axis=1) * received).sum(axis=1))

    return fori_loop(2, equation.components, pass_on, (gains * sizes).sum(axis=(1, 2)))


def _floor(sizes: Array, depends: Array) -> Array:
    return epsilon(sizes) ** 0.5 * jnp.where(depends, sizes[:, None], 0).max(axis=-1)
