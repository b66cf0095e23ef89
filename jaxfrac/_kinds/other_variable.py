"""Caputo's derivative in another variable. The equation itself stays Caputo's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._support.derivatives import constant
from .._support.inputs import Inputs
from .._support.programs import compiled
from .base import Kind, Trace
from .clocks import Clock, FunctionClock, LogClock

_ORIGIN = 4  # times the size of what is rounded at t0
# psi must not fall between so many times, and must rise over each few of them.
_SAMPLES = 1024
_FEW = 8


class WithRespectTo(Kind):
    r"""Caputo's derivative in the variable $\psi(t)$. Slopes in the data are $dy / d\psi$.

    Attributes:
        psi: a function of one time, written with `jax.numpy`, that increases on the span.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 4), 1.0, kind=jf.WithRespectTo(jnp.sqrt))
        >>> print(f"{sol(4):.8f}")  # exp(-2)
        0.13533528
    """

    psi: Callable[[Array], Any]

    def clock(self, inputs: Inputs, t0: Any, t1: Any, trace: Trace) -> Clock:
        psi = trace("psi", self.psi)
        origin, trouble = _examined(*constant((psi, t0, t1)))
        message = "psi must be finite and increase on the whole span, but does not near t = {}."
        inputs.require(lambda t: t != t, trouble, otherwise=message)
        return FunctionClock(t0, t1, origin, psi)


@compiled
def _examined(psi: Any, t0: Array, t1: Array) -> tuple[Array, Array]:
    """The clock's origin, and the first time at which psi does not increase, or NaN."""
    times = jnp.linspace(t0, t1, _SAMPLES + 1)
    values = jax.vmap(psi)(times)
    slope = jax.jvp(psi, (t0,), (jnp.ones_like(t0),))[1]
    rises = jnp.diff(values[::_FEW]).repeat(_FEW)
    sound = (jnp.diff(values) >= 0) & (rises > 0) & jnp.isfinite(2 * (values[1:] - values[0]))
    origin = _ORIGIN * (abs(values[0]) + jnp.nan_to_num(abs(t0 * slope), posinf=0))
    return origin, jnp.where(sound.all(), jnp.nan, times[sound.argmin()])


class Hadamard(Kind):
    r"""The Caputo-Hadamard derivative: `WithRespectTo(jnp.log)`, for $t_0 > 0$.

    Slopes in the data are $t \, y'(t)$. It takes no `side`: the right-sided one is
    `Caputo(side="right")` in the variable $\log t$.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 0.7, (1, 10), 1.0, kind=jf.Hadamard())
        >>> print(f"{sol(10):.8f}")
        0.23891935
    """

    def clock(self, inputs: Inputs, t0: Any, t1: Any, trace: Trace) -> Clock:
        message = "Hadamard's derivative needs t0 > 0, got {}. Start at t0 = 1, for example."
        inputs.require(lambda t: t > 0, t0, otherwise=message)
        origin: Any = np.asarray(_ORIGIN, inputs.dtype)
        return LogClock(t0, t1, origin)
