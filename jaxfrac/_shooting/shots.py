"""What the search is given, and what it remembers. Free values and residuals are flat vectors."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._support.arrays import epsilon
from .._support.loops import recompute_if
from .._support.status import succeeded


class Shot(NamedTuple):
    """One initial value solve.

    Attributes:
        residual: for a failed shot only its sign means anything: the side on which it escaped.
        residual_scale: the size of the terms that make up the residual.
        free_scale: a change of the free values that is as large as the solution.
        received: with several free values, what such a change of all does to each residual.
    """

    free: Array
    residual: Array
    status: Array
    residual_scale: Array
    free_scale: Array
    received: Array | None = None

    @property
    def coupled_scale(self) -> Array:
        """A component that should vanish still carries the rounding of those that it depends on."""
        if self.received is None:
            return self.residual_scale
        return jnp.fmax(self.residual_scale, jnp.fmin(self.received, self.residual_scale.max()))

    @property
    def usable(self) -> Array:
        return succeeded(self.status)

    @property
    def near_rounding(self) -> Array:
        """Whether the residual is so small that rounding could be what stops its fall."""
        limit = epsilon(self.free) ** 0.5 * self.coupled_scale
        return self.usable & (abs(self.residual) <= limit).all()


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
        """The search ends at the first shot that fails, and compiles no way around one."""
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
    """All shots so far, and then rows of NaN.

    A row holds the guess, the residual, and two flags of 0 or 1: whether the shot is usable, and
    whether a safeguard chose its guess. As one table it takes one kernel to extend.
    """

    table: Array
    shots: Array

    @classmethod
    def empty(cls, like: Array, max_shots: int) -> "Record":
        return cls(jnp.full((max_shots, 2 * len(like) + 2), jnp.nan, like.dtype), jnp.int32(0))

    @property
    def guesses(self) -> Array:
        return self.table[:, : self.table.shape[1] // 2 - 1]

    @property
    def residuals(self) -> Array:
        return self.table[:, self.table.shape[1] // 2 - 1 : -2]

    @property
    def usable(self) -> Array:
        return self.table[:, -2] == 1

    @property
    def overruled(self) -> Array:
        return self.table[:, -1] == 1

    def add(
        self,
        free: Array,
        residual: Array,
        usable: Array | bool = True,
        overruled: Array | bool = False,
    ) -> "Record":
        flags = [jnp.full(1, flag, free.dtype) for flag in (usable, overruled)]
        row = jnp.concatenate([free, residual, *flags])
        here = jnp.arange(len(self.table))[:, None] == self.shots
        return Record(jnp.where(here, row, self.table), self.shots + 1)

    def less(self, offset: Array) -> "Record":
        """With `offset` taken from each residual."""
        return self._replace(table=self.table - jnp.pad(offset, (len(offset), 2)))

    def extended(self, later: "Record") -> "Record":
        """Both, one after the other. Rows that do not fit are counted, but not kept."""
        row = jnp.arange(len(self.table)) - self.shots
        table = jnp.where(row[:, None] < 0, self.table, later.table[row])
        return Record(table, self.shots + later.shots)

    def history(self) -> tuple[Array, Array]:
        """The guesses and residuals, padded with the last. A failed shot's residual is NaN."""
        rows = jnp.minimum(jnp.arange(len(self.table)), jnp.maximum(self.shots - 1, 0))
        padded = self._replace(table=self.table[rows])
        return padded.guesses, jnp.where(padded.usable[:, None], padded.residuals, jnp.nan)


class Proposal(NamedTuple):
    """The next guess, or the verdict that none is worth a shot.

    It is `overruled` unless it is a start, or the rule's formula on the latest shots.
    """

    free: Array
    stalled: Array
    overruled: Array


# With no usable shot the search gives up at about 2^16 times the scale.
MAX_OUTWARD = 18
# Where rounding could explain the residual, it gives up after so many shots with no progress.
IDLE_SHOTS_IN_ROUNDING = 6
