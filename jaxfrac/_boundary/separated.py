"""Turn conditions into a root problem: which initial values are free, and what the residual is.

All values here are flat. The search works on `free`; the user sees it as a `guess`.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._shooting import Start
from .._support.arrays import einsum
from .conditions import Condition, Dirichlet, Neumann, Robin


class Boundary(eqx.Module):
    @property
    @abc.abstractmethod
    def needs_end_slope(self) -> bool: ...

    @abc.abstractmethod
    def initial_values(self, free: Array) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def residual(self, ya: Array, dya: Array, yb: Array, dyb: Array) -> Array: ...

    @abc.abstractmethod
    def free_scale(self, size: Array, length: Array) -> Array:
        """The change in the free values that changes y by about `size`."""

    @abc.abstractmethod
    def start(self, length: Array) -> Start:
        """Where to begin without a guess."""

    @abc.abstractmethod
    def free_of(self, y0: Array, dy0: Array) -> Array:
        """The free ones among these initial values."""

    def to_free(self, guess: Array) -> Array:
        return guess

    def to_guess(self, free: Array) -> Array:
        return free

    def residual_scale(self, ends: tuple[Array, ...], size: Array, length: Array) -> Array:
        """How much the residual would change if each end value changed by its typical size."""
        slope = size / length + jnp.maximum(abs(ends[1]), abs(ends[3]))
        jacobian = jax.jacfwd(lambda ends: self.residual(*ends))(jnp.stack(ends))
        jacobian = jnp.where(jnp.isfinite(jacobian), abs(jacobian), 0)
        return einsum("rea,ea->r", jacobian, jnp.stack([size, slope, size, slope]))

    def escape_residual(
        self, initial: tuple[Array, ...], y: Array, slope: Array, length: Array
    ) -> Array:
        """The residual of a shot that failed at `y`, had it run far on along its last `slope`."""
        far = jnp.clip(1e3 * slope, -1e30, 1e30)
        return self.residual(initial[0], initial[1], y + far * length, far)


class Terminal(Boundary):
    """y(t1) is given, and y(t0) is free."""

    y_end: Array

    @property
    def needs_end_slope(self) -> bool:
        return False

    def initial_values(self, free: Array) -> tuple[Array, Array]:
        return free, jnp.zeros_like(free)

    def free_of(self, y0: Array, dy0: Array) -> Array:
        return y0

    def residual(self, ya: Array, dya: Array, yb: Array, dyb: Array) -> Array:
        return yb - self.y_end

    def free_scale(self, size: Array, length: Array) -> Array:
        return size

    def start(self, length: Array) -> Start:
        return _near(self.y_end, jnp.ones_like(self.y_end))


class Coupled(Boundary):
    """A function of both ends. y(t0) and y'(t0) are both free."""

    function: Callable[[Array, Array, Array, Array], Array]
    components: int = eqx.field(static=True)

    @property
    def needs_end_slope(self) -> bool:
        return True

    def initial_values(self, free: Array) -> tuple[Array, Array]:
        return free[: self.components], free[self.components :]

    def free_of(self, y0: Array, dy0: Array) -> Array:
        return jnp.concatenate([y0, dy0])

    def residual(self, ya: Array, dya: Array, yb: Array, dyb: Array) -> Array:
        return self.function(ya, dya, yb, dyb)

    def free_scale(self, size: Array, length: Array) -> Array:
        return jnp.concatenate([size, size / length])

    def start(self, length: Array) -> Start:
        zeros = jnp.zeros(2 * self.components, length.dtype)
        return _near(zeros, zeros)


class Separated(Boundary):
    """One condition at each end. The left one leaves y'(t0) or y(t0) free.

    Attributes:
        by_slope: where y'(t0) is the free value. A Robin condition that is nearly a Dirichlet one
            fixes y(t0) almost exactly, so searching on y(t0) would lose all digits of y'(t0).
    """

    left: Condition
    right: Condition
    by_slope: Array

    @classmethod
    def of(cls, left: Condition, right: Condition, length: Array) -> "Separated":
        a, b, _ = _coefficients(left)
        return cls(left, right, abs(b) <= 1e-3 * abs(a) * length)

    @property
    def needs_end_slope(self) -> bool:
        return not isinstance(self.right, Dirichlet)

    def initial_values(self, free: Array) -> tuple[Array, Array]:
        a, b, value = _coefficients(self.left)
        if isinstance(self.left, Dirichlet):
            return value, free
        if isinstance(self.left, Neumann):
            return free, value
        other = (value - jnp.where(self.by_slope, b, a) * free) / jnp.where(self.by_slope, a, b)
        return jnp.where(self.by_slope, other, free), jnp.where(self.by_slope, free, other)

    def free_of(self, y0: Array, dy0: Array) -> Array:
        return jnp.where(self.by_slope, dy0, y0)

    def residual(self, ya: Array, dya: Array, yb: Array, dyb: Array) -> Array:
        a, b, value = _coefficients(self.right)
        return a * yb + b * dyb - value

    def free_scale(self, size: Array, length: Array) -> Array:
        return jnp.where(self.by_slope, size / length, size)

    def start(self, length: Array) -> Start:
        """Aim along the straight line that meets both conditions, which solves f = 0.

        A free slope starts as in the paper: level first, and along that line second.
        """
        a, b, _ = _coefficients(self.right)
        left_a, left_b, _ = _coefficients(self.left)
        y0, dy0 = self.initial_values(jnp.zeros_like(a))
        homogeneous = Separated(Robin(left_a, left_b, 0 * a), self.right, self.by_slope)
        d_y0, d_dy0 = homogeneous.initial_values(jnp.ones_like(a))
        terms = jnp.stack([a * d_y0, a * length * d_dy0, b * d_dy0])
        # Two Neumann conditions, among others, have no such line.
        slope = jnp.where(abs(terms.sum(0)) > 1e-3 * abs(terms).sum(0), terms.sum(0), 0)
        line = jnp.where(slope, -self.residual(y0, dy0, y0 + length * dy0, dy0) / slope, 0)
        scale = jnp.maximum(abs(line), self.free_scale(abs(y0) + length * abs(dy0), length))
        first = jnp.where(self.by_slope, 0, line)
        return Start(first, line, slope, scale, unit_step=self.by_slope)

    def to_free(self, guess: Array) -> Array:
        a, b, value = _coefficients(self.left)
        return jnp.where(self.by_slope & (b != 0), (value - a * guess) / b, guess)

    def to_guess(self, free: Array) -> Array:
        _, b, _ = _coefficients(self.left)
        return jnp.where(b == 0, free, self.initial_values(free)[0])


def _coefficients(condition: Condition) -> tuple[Array, Array, Array]:
    """Any condition as a y + b y' = value."""
    value = jnp.asarray(condition.value)
    if isinstance(condition, Robin):
        return jnp.asarray(condition.a), jnp.asarray(condition.b), value
    one, zero = jnp.ones_like(value), jnp.zeros_like(value)
    return (one, zero, value) if isinstance(condition, Dirichlet) else (zero, one, value)


def _near(first: Array, slope: Array) -> Start:
    return Start(first, first, slope, abs(first), unit_step=jnp.zeros(len(first), bool))
