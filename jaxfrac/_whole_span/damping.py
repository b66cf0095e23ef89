"""When a Newton step d is damped, and by how much.

The trial x + l d is judged by its *merit* m(l), by which the linear solver estimates the error
of y. Where a problem has several solutions, the path of the steps decides which one is found.
That choice is frozen for each method, so each keeps its own rule.
"""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array


class Tried(NamedTuple):
    """A trial with the factor l.

    Attributes:
        merit, merit_at_start: m(l) and m(0).
        curvature: what the linear equations did not predict of m(l), over m(0)^2.
    """

    damping: Array
    merit: Array
    merit_at_start: Array
    curvature: Array


class Damping(abc.ABC):
    """A problem that needs shorter steps than the `least`, or more turns, needs a better start."""

    least: ClassVar[float]
    most_turns: ClassVar[float]

    @abc.abstractmethod
    def accepts(self, tried: Tried) -> Array: ...

    @abc.abstractmethod
    def following(self, tried: Tried, accepted: Array) -> Array:
        """The next l: for a new step if this one was `accepted`, and else for the same."""


class Quartering(Damping):
    """`Spectral`'s rule. Each step is tried in full, and quartered until m(l) < m(0).

    Its turns also bound the steps on one mesh, whatever `max_shots` allows.
    """

    least = 1 / 100
    most_turns = 32

    def accepts(self, tried: Tried) -> Array:
        return tried.merit < tried.merit_at_start

    def following(self, tried: Tried, accepted: Array) -> Array:
        return jnp.where(accepted, 1, tried.damping / 4)


class Predicted(Damping):
    """`GlobalNewton`'s rule. It asks for  m(l) <= (1 - l / 4) m(0),  and predicts the next l.

    With the curvature seen so far, m(l) is about  (1 - l) m(0) + (a constant) l^2.  The next l is
    where that is least, within a factor of 10 of the last (Deuflhard, Newton Methods for Nonlinear
    Problems, 2004, section 3.3).
    """

    least = 1e-3
    most_turns = jnp.inf

    def accepts(self, tried: Tried) -> Array:
        return tried.merit <= (1 - tried.damping / 4) * tried.merit_at_start

    def following(self, tried: Tried, accepted: Array) -> Array:
        damping = tried.damping
        best = damping**2 / (2 * tried.curvature * tried.merit_at_start)
        best = jnp.nan_to_num(best, nan=0, posinf=1)
        longer = jnp.minimum(jnp.clip(best, damping, 10 * damping), 1)
        shorter = jnp.clip(best, damping / 10, damping / 2)
        return jnp.where(accepted, longer, shorter)
