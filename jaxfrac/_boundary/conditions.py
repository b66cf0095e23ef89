"""The boundary conditions that a user writes. Each number may be one for each component."""

import equinox as eqx
from jax.typing import ArrayLike


class Dirichlet(eqx.Module):
    """y = value. A bare value in `bc` means the same."""

    value: ArrayLike


class Neumann(eqx.Module):
    """y' = value."""

    value: ArrayLike


class Robin(eqx.Module):
    """a y + b y' = value. One of `a` and `b` may be zero.

    y' is the derivative in t at both ends, not along the outward normal.
    """

    a: ArrayLike
    b: ArrayLike
    value: ArrayLike


Condition = Dirichlet | Neumann | Robin
