"""The fractional Adams-Bashforth-Moulton method of Diethelm, Ford and Freed (2002).

It marches two copies of every channel: the product rectangle rule, which predicts, and the
trapezoidal rule without its last term. Adding that term and correcting is folded into the field,
so the shared core sees an explicit method.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import Equation, Field, Initial, Trajectory
from .._fixed_grid import Scheme
from .._support import loops
from .._support.arrays import gamma, pad_time
from .._support.checks import check_count
from .._support.status import Status, fail_unless, first_failure
from .trapezoid import trapezoid_quadrature
from .uniform import Quadrature, UniformMethod, UniformScheme

# As parts of the solution's size: a growing correction that matters if it lasts, and one that
# matters at once.
_NOTICEABLE = 1e-3
_RUINOUS = 0.1
_LASTING_STEPS = 4


@dataclasses.dataclass(frozen=True)
class ABM(UniformMethod):
    """The explicit predictor-corrector method on `steps` equal steps, P(EC)^corrections E.

    Its error is O(h^2) for alpha >= 1 and O(h^(1 + alpha)) below. It is unstable on stiff
    problems, and reports `Status.STEP_FAILED` when its corrector diverges.

    Args:
        steps (int): the number of equal steps, 1024 by default. `sol.t` has one more point.
        corrections: how often each step is corrected.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 1), 1.0, method=jf.ABM(steps=40))
        >>> print(f"{sol(1):.3f}")
        0.368
    """

    corrections: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "corrections", check_count("corrections", self.corrections, 1000))

    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        return trapezoid_quadrature(order, self.steps)

    def discretise(self, equation: Equation) -> Scheme:
        order = equation.integral_orders
        corrector = self.scaled_quadrature(equation, order)
        explicit = corrector._replace(lag=pad_time(corrector.lag[..., 1:], 1, 0))
        if len(equation.lower_orders):
            predictor = _holding_last_rate(explicit, corrector.lag[..., 0])
        else:
            predictor = _rectangle_quadrature(order, self.steps)
            predictor = predictor.scaled(equation.length / self.steps, order)
        both = jax.tree.map(lambda *rules: jnp.concatenate(rules), predictor, explicit)
        own: Any = {"own_weight": corrector.lag[..., 0], "corrections": self.corrections}
        return self._assemble(functools.partial(_PredictorCorrector, **own), equation, both)


def _rectangle_quadrature(order: Array, steps: int) -> Quadrature:
    """n^order - (n - 1)^order, without its cancellation."""
    n = jnp.arange(2, steps + 1, dtype=order.dtype)
    later = -(n**order) * jnp.expm1(order * jnp.log1p(-1 / n))
    first = [jnp.zeros_like(order), jnp.ones_like(order)]
    lag = jnp.concatenate([*first, later], axis=-1) / gamma(order + 1)
    return Quadrature(lag[..., None, :], lag)


def _holding_last_rate(explicit: Quadrature, own_weight: Array) -> Quadrature:
    """The trapezoidal rule with the rate before in place of a step's own.

    The rectangle rule keeps a lasting error from a layer. In a derivative that f is given, that
    makes y drift for the rest of the span.
    """
    start = explicit.start.at[..., 0, 1].add(own_weight)
    return Quadrature(start, explicit.lag.at[..., 1].add(own_weight))


class _Corrected(eqx.Module):
    """The equation's field at the corrected states."""

    field: Field
    own_weight: Array
    corrections: int = eqx.field(static=True)

    def correct(self, t: Array, states: Array, times: int) -> Array:
        predicted, history = jnp.split(states, 2)

        def once(_: int, current: Array) -> Array:
            return history + self.own_weight * self.field(t, current)

        return loops.fori_loop(0, times, once, predicted, unroll=min(max(times, 1), 4))

    def __call__(self, t: Array, states: Array) -> Array:
        return self.field(t, self.correct(t, states, self.corrections))


class _PredictorCorrector(UniformScheme):
    own_weight: Array
    corrections: int = eqx.field(static=True)

    @property
    def field(self) -> _Corrected:
        return _Corrected(self.equation.field, self.own_weight, self.corrections)

    def solve(self, initial: Initial) -> tuple[Trajectory, Array]:
        solved, status = super().solve(initial)
        # An explicit step cannot fail by itself, and an unstable run can stay finite. It shows
        # in a corrector that would move further the next time than it did the last.
        before, after = (self._corrected(solved, self.corrections - k) for k in (1, 0))
        history = solved.states[len(after), :, 1:]
        once_more = history + self.own_weight[0, :, None] * solved.rates[:, 1:]
        last = abs(after[0] - before[0]).max(0)
        following = abs(once_more - after[0]).max(0)
        size = lax.cummax(jnp.maximum(abs(after[0]).max(0), abs(initial[0]).max()))
        growth = jnp.where(following > last, following, 0)
        # A step or two may grow harmlessly, while a change passes from component to component.
        noticeable = pad_time(growth > _NOTICEABLE * size, 0, _LASTING_STEPS, "edge")
        lasting = jnp.stack([noticeable[k : k + len(size)] for k in range(_LASTING_STEPS)]).all(0)
        diverging = lasting | (growth > _RUINOUS * size)
        return solved, first_failure(status, fail_unless(~diverging.any(), Status.STEP_FAILED))

    def values(self, initial: Initial, solved: Trajectory) -> Array:
        later = self._corrected(solved, self.corrections)[0]
        return jnp.concatenate([initial[0][:, None], later], axis=-1)

    def _corrected(self, solved: Trajectory, times: int) -> Array:
        correct = jax.vmap(lambda t, states: self.field.correct(t, states, times), -1, -1)
        return correct(self.times[1:], solved.states[..., 1:])
