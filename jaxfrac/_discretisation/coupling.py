"""How the components of a large system depend on each other."""

import equinox as eqx
from jax import Array


class Coupling(eqx.Module):
    """Taken in this `order`, df/dy is block tridiagonal, with blocks of `block` components.

    One block may hold them all. With a `block` of 0, no part of df/dy is ever stored.
    It only guides the search for a panel's solution, so a wrong one costs time and not accuracy.
    """

    order: Array
    block: int = eqx.field(static=True)
