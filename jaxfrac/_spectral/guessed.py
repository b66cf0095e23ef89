"""Start Newton's method at a y that the user has guessed, although the unknown is F.

No F gives exactly that y. So the difference is added to y, times one more unknown whose equation
is that it vanishes. It starts at 1, and a damped step removes only a part of it.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .equations import Equations, Integrals, NodalValues


class FromGuess(Equations):
    """The new unknown comes first."""

    offset: Array = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, equations: Equations, trial: Array, states: Array) -> tuple["FromGuess", Array]:
        """The equations, and the x that stands for `states`."""
        x = jnp.append(trial, equations.at_nodes(states))
        offset = states - equations.values(x)[1].states
        return cls(**vars(equations), offset=offset), jnp.append(jnp.ones(1, x.dtype), x)

    def split(self, x: Array) -> tuple[Array, Array]:
        trial, rates = super().split(x)
        return trial[1:], rates

    def values(self, x: Array, integrals: Integrals | None = None) -> tuple[Array, NodalValues]:
        missed, values = super().values(x, integrals)
        return jnp.append(x[0], missed), values._replace(states=values.states + x[0] * self.offset)

    def scales(self, sizes: Array, graded: bool = True) -> Array:
        return jnp.append(jnp.ones(1, sizes.dtype), super().scales(sizes, graded))
