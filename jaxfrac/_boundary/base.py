"""Conditions as a root problem: which initial values are free, and what the residual is.

All values here are flat. The search works on `free`; the user sees it as a `guess`.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._discretisation import Initial
from .._kinds import FromRight
from .._panels import Probes, taylor_term
from .._shooting import Start


class Readings(NamedTuple):
    """All that conditions can depend on. `probed` has the axes (probe, component)."""

    initial: Initial
    end: Array
    end_slope: Array
    probed: Array | None = None


class Boundary(eqx.Module):
    """Each component is seen from its own start, as `_kinds/mirror.py` says. A guess has dy/dt."""

    probes: Probes | None = eqx.field(default=None, kw_only=True)
    from_right: FromRight = eqx.field(default=None, kw_only=True, static=True)

    @property
    @abc.abstractmethod
    def needs_end_slope(self) -> bool: ...

    @property
    def fixes_a_line(self) -> bool:
        """Whatever its numbers, `start().slope` is the residual's for f = 0, and is not zero."""
        return False

    @property
    def parameter_count(self) -> int:
        """So many of the last components are unknown parameters."""
        return 0

    def with_nodal_conditions(self, residual: Array, y: Array) -> Array:
        """The `residual`, with what any conditions add that read y at all the nodes of a mesh."""
        return residual

    @abc.abstractmethod
    def initial_values(self, free: Array) -> Initial: ...

    @abc.abstractmethod
    def free_of(self, initial: Initial) -> Array:
        """The free ones among these initial values."""

    @abc.abstractmethod
    def residual(self, readings: Readings) -> Array: ...

    @abc.abstractmethod
    def free_scale(self, size: Array, length: Array) -> Array:
        """The change in the free values that changes y by about `size`."""

    @abc.abstractmethod
    def start(self, length: Array) -> Start:
        """Where to begin without a guess."""

    def nearest_polynomial(self, t0: Array, length: Array) -> Array:
        """The free values with which the solution for f = 0 best meets the conditions."""
        return self.start(length).second

    def of_polynomial(self, free: Array, t0: Array, length: Array) -> Readings:
        """What the conditions read of the solution for f = 0."""
        initial = self.initial_values(free)
        end, slope = (_taylor_sum(initial[k:], length) for k in range(2))
        read = jax.vmap(taylor_term, (None, 0, 0))
        probed = self.probes and read(initial, self.probes.orders, self.probes.times - t0)
        return Readings(initial, end, slope, probed)

    def to_free(self, guess: Array) -> Array:
        return guess

    def to_guess(self, free: Array) -> Array:
        return free

    def residual_scale(
        self,
        readings: Readings,
        size: Array,
        length: Array,
        at_end: Array | float = 0,
        about: Readings | None = None,
    ) -> Array:
        """How much the residual would change if each reading changed by its typical size.

        That of the slope at t1 is at least `at_end`. Nonlinear conditions are linearised `about`
        other readings, if those are given.
        """
        (_, dy0, *higher), _, end_slope, probed = readings
        slope = size / length + jnp.maximum(abs(dy0), abs(end_slope))
        initial = size, slope, *(size / length**k + abs(x) for k, x in enumerate(higher, 2))
        if self.probes is not None and probed is not None:
            probed = jnp.maximum(size / length ** self.probes.orders[:, None], abs(probed))
        sizes = initial, size, jnp.maximum(slope, at_end), probed
        flat, unravel = ravel_pytree(readings if about is None else about)
        jacobian = jax.jacfwd(lambda flat: self.residual(unravel(flat)))(flat)
        jacobian = jnp.where(jnp.isfinite(jacobian), abs(jacobian), 0)
        # A probe reads every component, and one that no condition uses may be infinite at t0.
        typical = jnp.where(jacobian.any(0), ravel_pytree(sizes)[0], 0)
        return (jacobian * typical).sum(axis=1)

    def escape_residual(self, initial: Initial, y: Array, slope: Array, length: Array) -> Array:
        """The residual of a shot that failed at `y`, had it run far on along its last `slope`."""
        far = jnp.clip(1e3 * slope, -1e30, 1e30)
        end = y + far * length
        probed = None if self.probes is None else jnp.tile(end, (len(self.probes.times), 1))
        return self.residual(Readings(initial, end, far, probed))


def _taylor_sum(derivatives: Initial, elapsed: Array) -> Array:
    """By Horner's rule."""
    total = derivatives[-1]
    for k in reversed(range(1, len(derivatives))):
        total = derivatives[k - 1] + total * elapsed / k
    return total


def start_near(first: Array, slope: Array) -> Start:
    return Start(first, first, slope, abs(first), unit_step=jnp.zeros(len(first), bool))
