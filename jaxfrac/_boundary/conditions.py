"""The boundary conditions that a user writes. Each number may be one for each component."""

from collections.abc import Callable
from typing import Any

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


class Conditions(eqx.Module):
    """Conditions on the whole solution: `function(y)` returns one residual for each free value."""

    function: Callable[..., Any]
