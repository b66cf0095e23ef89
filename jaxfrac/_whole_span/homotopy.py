"""Where Newton's method fails from its start, reach the problem through easier ones.

A factor m rises to 1 in strides, and each problem starts from the solution of the last. First f is
*weakened*, since the problem for f = 0 is linear:

    D^alpha y = m f.

That path ends where its solutions turn back, and cannot begin where f = 0 leaves y open, as between
two Neumann ends. Then y is *relaxed* instead, by a pull toward the last solution y_old:

    D^alpha y = f + (1 / m - 1) (y - y_old) / T^alpha.

For a boundary problem of order up to 2, these are implicit Euler steps of a diffusion whose steady
state is sought, so they pass over folds (Kelley and Keyes, Convergence analysis of pseudo-transient
continuation, 1998). On other problems the pull need not help.

`GlobalNewton` has another second path, which it keeps because the path decides among several
solutions. It *restarts* from y = 0, with

    D^alpha y = m f + (1 - m) y / T^alpha.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation
from .._panels import PanelScheme
from .._support.arrays import select

# The strides are ratios of the factor. Below the least, the branch has turned back or ended.
_FIRST_RATIO = 3.0
_LEAST_RATIO = 1.02
_LARGEST_RATIO = 10.0
# Until some problem is solved, the factor falls by this much each time, down to the weakest.
_WEAKENING = 30.0
_WEAKEST = 1e-12


class Strides(NamedTuple):
    """`factor` is to be tried next, and `reached` is the largest that was solved, or 0."""

    factor: Array
    reached: Array
    ratio: Array

    @classmethod
    def first(cls, like: Array) -> "Strides":
        one = jnp.ones_like(like)
        return cls(one, 0 * one, _FIRST_RATIO * one)

    def after(self, converged: Array, resolved: Array) -> "Strides":
        """A solution that its mesh has not `resolved` is first found again on a better one."""
        return select(converged, select(resolved, self._raised(), self), self._lowered())

    def _raised(self) -> "Strides":
        longer = jnp.minimum(self.ratio**1.3, _LARGEST_RATIO)
        ratio = jnp.where(self.reached > 0, longer, _FIRST_RATIO)
        factor = jnp.where(self.factor * ratio > 0.99, 1, self.factor * ratio)
        return Strides(factor, self.factor, ratio)

    def _lowered(self) -> "Strides":
        ratio = jnp.sqrt(self.factor / self.reached)
        factor = jnp.where(self.reached > 0, self.reached * ratio, self.factor / _WEAKENING)
        return Strides(factor, self.reached, ratio)

    @property
    def is_stuck(self) -> Array:
        return (self.ratio < _LEAST_RATIO) | (self.factor < _WEAKEST)


class Weakening(NamedTuple):
    """The right side  strength f + pull (y - anchor) / T^alpha."""

    strength: Array
    pull: Array
    anchor: Array

    def applied_to(self, rates: Array, y: Array, equation: Equation) -> Array:
        span_power = (equation.length ** equation.alpha[: len(y)])[:, None, None]
        weakened = self.strength * rates + self.pull / span_power * (y - self.anchor[: len(y)])
        if equation.algebraic is None:
            return weakened
        # A weaker constraint would be another one, with roots of its own.
        return jnp.where(equation.is_algebraic[: len(y), None, None], rates, weakened)


class Homotopy(NamedTuple):
    strides: Strides
    is_relaxing: Array

    @classmethod
    def first(cls, like: Array) -> "Homotopy":
        """It begins with the problem itself."""
        return cls(Strides.first(like), jnp.bool(False))

    @property
    def has_arrived(self) -> Array:
        return self.strides.factor == 1

    @property
    def is_lost(self) -> Array:
        return self.is_relaxing & (self.strides.factor < _WEAKEST)

    def weakening(self, last_solution: Array) -> Weakening:
        factor = self.strides.factor
        strength = jnp.where(self.is_relaxing, 1, factor)
        pull = jnp.where(self.is_relaxing, 1 / factor - 1, 0)
        return Weakening(strength, pull, last_solution)

    def after(self, converged: Array, resolved: Array) -> "Homotopy":
        strides = self.strides.after(converged, resolved)
        # Relaxing needs only the factor. A step that failed is shortened, even below the last.
        ratios = jnp.where(converged, jnp.where(resolved, _FIRST_RATIO, 1), 1 / _LARGEST_RATIO)
        relaxed = self.strides._replace(factor=jnp.minimum(ratios * self.strides.factor, 1))
        begins_relaxing = ~self.is_relaxing & strides.is_stuck
        restarted = strides._replace(factor=jnp.full_like(strides.factor, 1 / _WEAKENING))
        strides = select(self.is_relaxing, relaxed, select(begins_relaxing, restarted, strides))
        return Homotopy(strides, self.is_relaxing | begins_relaxing)


class RestartingHomotopy(NamedTuple):
    """`has_restarted` is None if it may not, so that f alone is compiled."""

    strides: Strides
    has_restarted: Array | None

    @classmethod
    def first(cls, like: Array, may_restart: bool) -> "RestartingHomotopy":
        return cls(Strides.first(like), jnp.bool(False) if may_restart else None)

    @property
    def has_arrived(self) -> Array:
        return self.strides.factor == 1

    @property
    def can_restart(self) -> Array:
        return jnp.bool(False) if self.has_restarted is None else ~self.has_restarted

    def applied_to(self, scheme: PanelScheme) -> PanelScheme:
        factor = self.strides.factor
        if self.has_restarted is None:
            return scheme.scaled(factor)
        span_power = scheme.equation.length**scheme.equation.alpha
        return scheme.scaled(factor, pull=self.has_restarted * (1 - factor) / span_power)

    def after(self, converged: Array, resolved: Array) -> "RestartingHomotopy":
        return self._replace(strides=self.strides.after(converged, resolved))

    def restarted_if(self, restarts: Array) -> "RestartingHomotopy":
        if self.has_restarted is None:
            return self
        strides = select(restarts, Strides.first(self.strides.factor), self.strides)
        return RestartingHomotopy(strides, self.has_restarted | restarts)
