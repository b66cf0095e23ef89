"""Derivatives on the whole line, of a y that keeps its end values outside the span.

Each is a multiple of one operator, for a pair of exponents b + c = alpha. With x the fraction of
the span, that operator takes  x^b (1 - x)^c  to the constant Gamma(1 + alpha), and a solution
leaves its end values as x^b and (1 - x)^c do (Ervin, Heuer and Roop, Regularity of the solution to
1-D fractional order diffusion equations, 2018). `_terms/two_sided.py` inverts it.

The "initial values" are those of the straight line between the two end values.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Equation, Initial
from .._panels import EndCurve, Interpolant
from .._support.arrays import gamma
from .._support.inputs import Inputs
from .base import AnyCurve, Kind, Reader


class Shares(NamedTuple):
    """The derivative is the sum, over both sides, of that side's share times

        the finite part of the integral of  (y(t +- h) - y(t)) h^(-1 - alpha) dh / Gamma(2 - alpha).

    `drift` is (left - right) / (alpha - 1), which stays finite at order 1.
    """

    left: Array
    right: Array
    drift: Array


class OnWholeLine(Kind):
    @abc.abstractmethod
    def left_exponent(self, alpha: Array) -> Array:
        """b."""

    @abc.abstractmethod
    def multiple(self, alpha: Array) -> Array:
        """Of that operator. It is -1 at order 2."""

    @abc.abstractmethod
    def shares(self, alpha: Array) -> Shares: ...

    @property
    def has_two_sided(self) -> bool:
        return True

    def starting_from(self, inputs: Inputs, problem: Any, may_be_nonzero: Any, fixed: Any) -> Kind:
        message = f"Under {self.feature}, lower_orders may only hold 1, which is then y', got {{}}."
        for order in problem.lower_orders:
            inputs.require(lambda order: order == 1, order, otherwise=message)
        return self

    def check_derivative(self, order: np.ndarray, alpha: np.ndarray) -> None:
        if order != 1 and (alpha != order).any():
            raise ValueError(
                f"Under {self.feature} a solution gives the derivatives of order alpha and 1, got "
                f"{order}. For another, pass it to jaxfrac.derivative, with its kind and t_span."
            )

    def reader(self, equation: Equation, curve: AnyCurve, initial: Initial, rates: Array) -> Reader:
        assert isinstance(curve, EndCurve)
        return _Reader(curve, Interpolant.on_panels(curve, equation.t0, initial, rates))


class Riesz(OnWholeLine):
    r"""Riesz's derivative, for orders up to 2, where it is y''. It is the negative of

    $$(-\Delta)^{\alpha / 2} y(t) = \frac{\Gamma(1 + \alpha) \sin(\pi \alpha / 2)}{\pi}
    \int_0^\infty \frac{2 y(t) - y(t - h) - y(t + h)}{h^{1 + \alpha}} \, dh.$$

    `bc` is two Dirichlet values, at any order, and y keeps them outside the span. That is the
    *restricted* or *integral* fractional Laplacian, not the spectral or the regional one.

    Examples:
        >>> sol = jf.solve_bvp(lambda t, y: -1 + 0 * y, 1, (-1, 1), (0, 0), kind=jf.Riesz())
        >>> print(f"{sol(0.6):.8f}")  # sqrt(1 - t^2)
        0.80000000
    """

    feature = "Riesz"

    def checked(self, inputs: Inputs, alpha: Any) -> "Riesz":
        inputs.require_range("alpha", alpha, 0, 2, " Those are the orders of Riesz.")
        return self

    def left_exponent(self, alpha: Array) -> Array:
        return alpha / 2

    def multiple(self, alpha: Array) -> Array:
        return -jnp.ones_like(alpha)

    def shares(self, alpha: Array) -> Shares:
        share = gamma(1 + alpha) * gamma(3 - alpha) * jnp.sinc(1 - alpha / 2) / 2
        return Shares(share, share, jnp.zeros_like(share))


class TwoSided(OnWholeLine):
    r"""A mean of the left-sided and the right-sided derivative, for orders above 1 and up to 2:

    $$r D_\mathrm{left}^\alpha y + (1 - r) D_\mathrm{right}^\alpha y.$$

    Both are taken on the whole line. `bc` is two Dirichlet values, which y keeps outside the span.
    `TwoSided(0.5)` is $|\cos(\pi \alpha / 2)|$ times `Riesz()`.

    Attributes:
        left: the share $r$ of the left-sided derivative, from 0 to 1.

    Examples:
        >>> sol = jf.solve_bvp(lambda t, y: -1 + 0 * y, 1.5, (0, 1), (0, 0), kind=jf.TwoSided(1))
        >>> print(f"{sol(0.25):.8f}")  # sqrt(t) (1 - t) / Gamma(2.5)
        0.28209479
    """

    left: Any
    feature = "TwoSided"

    def checked(self, inputs: Inputs, alpha: Any) -> "TwoSided":
        left = inputs.scalar("left", self.left)
        message = "left must lie between 0 and 1, got {}. It is the left-sided derivative's share."
        inputs.require(lambda r: (r >= 0) & (r <= 1), left, otherwise=message)
        advice = " Those are the orders of TwoSided. For a lower one, use jaxfrac.Riesz()."
        inputs.require_range("alpha", alpha, 1, 2, advice)
        return TwoSided(left)

    def effects(self, equation: Equation, times: Array) -> Array:
        return self.left[None]

    def left_exponent(self, alpha: Array) -> Array:
        return 1 - jnp.arctan2(*self._phasor(alpha)) / jnp.pi

    def multiple(self, alpha: Array) -> Array:
        return -jnp.hypot(*self._phasor(alpha))

    def shares(self, alpha: Array) -> Shares:
        total = alpha * (alpha - 1)
        return Shares(self.left * total, (1 - self.left) * total, alpha * (2 * self.left - 1))

    def _phasor(self, alpha: Array) -> tuple[Array, Array]:
        """The imaginary and the real part of  1 - r + r exp(i pi (2 - alpha))."""
        angle = jnp.pi * (2 - alpha)
        return self.left * jnp.sin(angle), 1 - self.left + self.left * jnp.cos(angle)


@dataclasses.dataclass
class _Reader:
    """Its integrals are from t0."""

    curve: EndCurve
    one_sided: Interpolant

    def value(self, t: Array) -> Array:
        return self.curve.at(t)

    def integral(self, t: Array, order: Array) -> Array:
        return self.one_sided.integral(t, order)

    def derivative(self, t: Array, order: Array) -> Array:
        slope = jnp.where(order == 1, self.curve.slope(t), jnp.nan)
        return jnp.where(order == self.curve.alpha, self.one_sided.rate(t), slope)
