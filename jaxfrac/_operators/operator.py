"""Any kind's derivative or integral, once its change of variable has been made."""

import equinox as eqx
from jax import Array


class Operator(eqx.Module):
    """A derivative or an integral.

    Attributes:
        order: one number, or one for each time.
        rate: of the tempering, if there is any.
        beta: Hilfer's type. None is Caputo's derivative.
        wholes: the values that the order may round up to. An integral has only 0.
    """

    order: Array
    rate: Array | None
    beta: Array | None
    wholes: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_integral(self) -> bool:
        return self.wholes == (0,)
