"""A guess that is a whole function y(t), or an earlier solution."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._results import Solution
from .._support.arrays import epsilon
from .functions import check_signature, real_result, trace_function
from .numbers import Inputs, Shape


class GuessedCurve(eqx.Module):
    """`function` gives the flat y at one time. A solution knows its `initial` values too."""

    function: Callable[[Array], Array]
    initial: tuple[Array, ...] | None

    def initial_values(self, t0: Array, t1: Array) -> tuple[Array, ...]:
        if self.initial is not None:
            return self.initial
        y0, slope = jax.jvp(self.function, (t0,), (jnp.ones_like(t0),))
        step = epsilon(t0) ** 0.25 * (t1 - t0)
        return y0, jnp.where(jnp.isfinite(slope), slope, (self.function(t0 + step) - y0) / step)


def example_of(inputs: Inputs, guess: Callable[..., Any]) -> Any:
    """Something with the shape of the guess at one time."""
    if isinstance(guess, Solution):
        if guess.status.ndim:
            raise ValueError(
                f"guess is a batch of {guess.status.shape} solutions. Pick one, as in sols[0], or "
                "map over them with jax.vmap."
            )
        return guess.y0
    check_signature("guess", guess, ["t"])
    return trace_function(inputs, "guess", _value, [()], guess).result_shapes()


def read_curve(inputs: Inputs, guess: Any, shape: Shape) -> GuessedCurve:
    def flat(value: Any) -> Array:
        return jnp.broadcast_to(value, shape).astype(inputs.dtype).ravel()

    function = trace_function(inputs, "guess", lambda *given: flat(_value(*given)), [()], guess)
    is_solution = isinstance(guess, Solution)
    return GuessedCurve(function, (flat(guess.y0), flat(guess.dy0)) if is_solution else None)


def _value(t: Array, guess: Callable[..., Any]) -> Array:
    if isinstance(guess, Solution):  # on a longer span it goes on level
        return guess(jnp.clip(t, *guess._span()))
    return real_result("guess", guess(t))
