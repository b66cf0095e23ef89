"""What the search is given, and what it remembers. Free values and residuals are flat vectors."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon
from .._support.loops import recompute_if
from .._support.status import Status, code, succeeded


class Shot(NamedTuple):
    """One initial value solve.

    Attributes:
        residual: for a failed shot only its sign means anything: the side on which it escaped.
        residual_scale: the size of the terms that make up the residual.
        free_scale: a change of the free values that is as large as the solution.
    """

    free: Array
    residual: Array
    status: Array
    residual_scale: Array
    free_scale: Array

    @property
    def usable(self) -> Array:
        return succeeded(self.status)

    @property
    def near_rounding(self) -> Array:
        """Whether the residual is so small that rounding could be what stops its fall."""
        limit = epsilon(self.free) ** 0.5 * self.residual_scale.max()
        return self.usable & (abs(self.residual).max() <= limit)


class ShootingMap(eqx.Module):
    """The boundary residual as a function of the free initial values."""

    @abc.abstractmethod
    def shoot(self, free: Array) -> tuple[Shot, Any]:
        """A shot, and its trajectory, which may be any pytree.

        A shot at NaN must fail at once: that is how finished members of a batch wait.
        """

    @abc.abstractmethod
    def nan_trajectory(self) -> Any:
        """A trajectory of NaN, to hold the place of the first shot's."""

    @abc.abstractmethod
    def jacobian(self, free: Array, trajectory: Any) -> Array:
        """The derivative of the residual of a shot that was already taken."""

    @property
    def gives_up_at_failure(self) -> bool:
        return False

    def shoot_after(self, free: Array, best: Shot, trajectory: Any) -> tuple[Shot, Any]:
        """`shoot`, for a map that can learn from the best shot so far."""
        return self.shoot(free)

    def jacobian_if(
        self, going: Array, free: Array, trajectory: Any, needed: Array, otherwise: Array
    ) -> Array:
        return recompute_if(going & needed, lambda: self.jacobian(free, trajectory), otherwise)


class Start(eqx.Module):
    """Where a search begins.

    Attributes:
        second: NaN leaves the second guess to the search, which stays close to `first`.
        slope: a rough slope of the residual, or 0 if none is known.
        scale: a typical size of the free values, or 0 if none is known.
        unit_step: replace a second guess that equals the first by the paper's step of 1.
        bracket: `first` and `second` enclose a root, so Newton's rule shoots at both too.
        slope_is_close: `slope` is good enough for a first secant step.
    """

    first: Array
    second: Array
    slope: Array
    scale: Array
    unit_step: Array
    bracket: Array | bool = False
    slope_is_close: Array | bool = False

    def outward(self, centre: Array, count: Array) -> Array:
        """Guess number `count` of a search that alternates sides and doubles its distance."""
        scale = jnp.maximum(self.scale, abs(centre))
        # The factor keeps these guesses off the second one, which often lies one scale away.
        distance = 0.8 * jnp.where(scale > 0, scale, 1) * jnp.exp2(count.astype(centre.dtype))
        return centre + jnp.where(count % 2 == 0, distance, -distance)

    def blind_guess(self, shots: Array) -> Array:
        """The guess after `shots` shots that all failed."""
        second_is_new = (shots == 1) & (abs(self.second - self.first) > 1e-3 * self.scale).any()
        return jnp.where(second_is_new, self.second, self.outward(self.first, shots - 1))

    def longest_step(self, origin: Array, best: Shot) -> Array:
        """A nearly flat residual must not send a shot to where the mesh means nothing."""
        reach = jnp.maximum(abs(origin), jnp.maximum(best.free_scale, self.scale)).max()
        return 100 * jnp.where(reach > 0, reach, 1)


class Record(NamedTuple):
    """All shots so far, one to a row. Rows past `shots` hold NaN."""

    guesses: Array
    residuals: Array
    usable: Array
    shots: Array

    @classmethod
    def empty(cls, like: Array, max_shots: int) -> "Record":
        blank = jnp.full((max_shots, len(like)), jnp.nan, like.dtype)
        return cls(blank, blank, jnp.zeros(max_shots, bool), jnp.int32(0))

    def add(self, shot: Shot) -> "Record":
        here = jnp.arange(len(self.usable)) == self.shots
        return Record(
            jnp.where(here[:, None], shot.free, self.guesses),
            jnp.where(here[:, None], shot.residual, self.residuals),
            jnp.where(here, shot.usable, self.usable),
            self.shots + 1,
        )

    def with_iterate(self, free: Array, residual: Array) -> "Record":
        return self.add(Shot(free, residual, code(Status.SUCCESS), residual, free))

    def extended(self, later: "Record") -> "Record":
        """Both, one after the other. Rows that do not fit are counted, but not kept."""
        row = jnp.arange(len(self.usable)) - self.shots
        return Record(
            jnp.where(row[:, None] < 0, self.guesses, later.guesses[row]),
            jnp.where(row[:, None] < 0, self.residuals, later.residuals[row]),
            jnp.where(row < 0, self.usable, later.usable[row]),
            self.shots + later.shots,
        )

    def history(self) -> tuple[Array, Array]:
        """The guesses and residuals, padded with the last. A failed shot's residual is NaN."""
        rows = jnp.minimum(jnp.arange(len(self.usable)), jnp.maximum(self.shots - 1, 0))
        return self.guesses[rows], jnp.where(self.usable[:, None], self.residuals, jnp.nan)[rows]


class Proposal(NamedTuple):
    """The next guess, or the verdict that none is worth a shot."""

    free: Array
    stalled: Array


# With no usable shot the search gives up at about 2^16 times the scale.
MAX_OUTWARD = 18
