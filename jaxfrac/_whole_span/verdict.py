"""What `success` claims of a method with a tolerance, and where that is decided.

The claim is that in every component, at all times and in the initial values,

    the error  <=  atol + rtol max|y|,

and a little more for a component that rounding in the others can swamp. A `tol` bounds the residual
of the conditions besides. Each method estimates its error from a solve on a finer mesh, and asks
`Verdict`:

    on the shared mesh      `estimate.py`               `_solve`, in `on_shared_mesh.py`
    on a moving mesh        `estimate.py`               `check`, in `passes.py`
    `Adaptive`              `_adaptive/estimate.py`     `step`, in `_adaptive/control.py`

Nothing else grants that success. Inside the solver, the same status only says that one stage did
its own job, as that Newton's method converged. `Collocation` and the equal steps have no tolerance,
and claim only that their discrete equations are solved.

Other tests can withhold or revoke it:

- that a moving mesh resolves the fast modes of the equation, in `indicator.py`;
- that a problem is mild enough for `Adaptive`'s shortcut, in `_spectral/programs.py`;
- where the solve is differentiated, that its mesh resolves the derivative too, in
  `derivative_check.py` or `_adaptive/sensitivity.py`;
- that rounding the times does not spoil it, in `_problem/rounded_times.py`;
- that a constraint has index 1, in `_terms/constraints.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._discretisation import Initial


class Verdict(NamedTuple):
    """The estimated error and what is allowed, with the components along the last axis."""

    error: Array
    allowed: Array

    @property
    def excess(self) -> Array:
        """The largest error, in units of what is allowed. NaN counts as infinite."""
        ratio = jnp.where(self.error == 0, 0, self.error / self.allowed)
        return jnp.where(jnp.isnan(ratio), jnp.inf, ratio).max(axis=-1)

    @property
    def is_accurate(self) -> Array:
        return self.excess <= 1


def meets_tol(conditions: Array, tol: Array | None) -> Array:
    """Whether their residual is within the user's `tol`, if there is one."""
    return jnp.bool(True) if tol is None else abs(conditions).max() <= tol


def with_initial_values(
    error: Array, initial: Initial, of_initial: Initial, sizes: Array, length: Array
) -> Array:
    """The larger of an `error` of y and those `of_initial` values, in the units of y.

    The k-th derivative at t0 counts against its own size, or max|y| / T^k if that is larger.
    """
    for k, (value, own_error) in enumerate(zip(initial, of_initial, strict=True)):
        by_own_size = jnp.where(value == 0, jnp.inf, sizes / abs(value))
        error = jnp.maximum(error, abs(own_error) * jnp.minimum(length**k, by_own_size))
    return error
