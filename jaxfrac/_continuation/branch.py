"""What `continuation` returns."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._problem import trimmed
from .._results import ShootingSolution, in_users_time, warn_on_failure
from .._support.arrays import Tree, is_plain_call, is_traced
from .._support.checks import check_count, real_array, show
from .._support.status import MESSAGES, ON_WHOLE_SPAN, ConvergenceWarning, Status, succeeded, warn
from .crossings import solutions_at
from .family import Family
from .points import Point
from .state import Ending

_ENDINGS = {
    Ending.LEFT_SPAN: "The curve left p_span at p = {:.8g}.",
    Ending.CLOSED: "The curve closed at p = {:.8g}.",
    Ending.PASSED_SIZE: "max|y| passed max_size at p = {:.8g}.",
}
_USUAL_SLOTS = 8


class Branch(eqx.Module):
    """A curve of solutions. A traced call pads each array with NaN, to `max_points`.

    A fold has first derivatives in whatever `problem` closes over. Those of the other arrays are
    NaN, since the steps chose them: differentiate `at(p)`. A pickle keeps all but the problem
    itself, which `at` needs.

    Attributes:
        parameter: p at each point, in the order of the curve. The folds are among the points.
        solutions: a batch, with one for each point.
        folds: the values of p at which the curve turns back.
        branch_points: those at which another curve crosses it.
        status: an integer array that compares with `Status`.

    Examples:
        >>> def bratu(p):
        ...     return dict(f=lambda t, y: -p * jnp.exp(y), alpha=1.8, t_span=(0, 1), bc=(0, 0))
        >>> branch = jf.continuation(bratu, (1, 5))
        >>> print(branch.message, branch.at(1).dy0.round(4))
        The curve left p_span at p = 1. [ 0.6592 14.6589]
    """

    parameter: Array
    solutions: ShootingSolution
    folds: Array
    branch_points: Array
    status: Array
    _ending: Array
    _before_branch_points: Array
    _family: Family | None
    _points: Point | None

    @property
    def success(self) -> Array:
        """True if the curve was followed until it left `p_span`, closed or passed `max_size`."""
        return succeeded(self.status)

    @property
    def message(self) -> str:
        """How the curve ended, or for a batch each of them."""
        if is_traced(self.status, self.parameter):
            raise TypeError(
                "message needs concrete values. Return the branch from jit or vmap first, or use "
                "branch.success or branch.status inside."
            )
        return "\n".join(map(self._explain, np.ndindex(self.status.shape)))

    def _explain(self, member: tuple[int, ...]) -> str:
        status = Status(int(np.asarray(self.status)[member]))
        reached = _unpadded(np.asarray(self.parameter)[member])
        if status == Status.SUCCESS:
            return _ENDINGS[Ending(int(np.asarray(self._ending)[member]))].format(reached[-1])
        cause = ON_WHOLE_SPAN.get(status, MESSAGES[status])
        if not len(reached):
            if status in (Status.STALLED, Status.MAX_SHOTS):
                cause = "There may be no solution there. Start from another p, or give a guess."
            return f"No curve starts at the first value of p_span. {cause}"
        return f"The curve stops at p = {reached[-1]:.8g}, after {len(reached)} points. {cause}"

    def at(self, p: ArrayLike, max_solutions: int | None = None) -> ShootingSolution:
        """The solutions at this p, as a batch in the order of the curve. It is empty if the curve
        did not get there. A plain call then warns, unless the curve turned back at a fold.

        Each is solved anew, to the tolerance, and has the derivatives of `solve_bvp`, in p too.

        Args:
            max_solutions: the number of slots, as in `find_solutions`. None is 8 in a traced call,
                and in a plain one as many as there are solutions.
        """
        if self.status.ndim:
            raise ValueError(
                "This is a batch of curves. Pick one, as in branch[0], or use jax.vmap."
            )
        value = real_array("p", p).astype(self.parameter.dtype)
        if value.ndim:
            raise ValueError(f"p must be one number, got {show(p)}. For several, use jax.vmap.")
        slots = _USUAL_SLOTS
        if max_solutions is not None:
            slots = check_count("max_solutions", max_solutions, 10_000)
        fits_exactly = max_solutions is None and is_plain_call(self, value)
        found = self._solutions_at(value, slots)
        if not fits_exactly:
            return warn_on_failure(found)
        while np.asarray(found.truncated).any():
            slots *= 4
            found = self._solutions_at(value, slots)
        count = (np.asarray(found.status) != Status.NO_SOLUTION).sum()
        if not count:
            self._warn_unless_past_a_fold(float(value))
        found = first_few(dataclasses.replace(found, truncated=None), count)
        return warn_on_failure(found)

    def _warn_unless_past_a_fold(self, p: float) -> None:
        """Past a fold the curve has no solution. Past one of its ends, nobody has looked."""
        reached = _unpadded(self.parameter)
        if len(reached) and 0 < abs(reached - p).argmin() < len(reached) - 1:
            return
        warn(
            f"The curve was not followed as far as p = {p:.8g}, so there may be solutions that "
            f"at(p) lacks. {self.message}",
            ConvergenceWarning,
        )

    def _solutions_at(self, p: Array, slots: int) -> ShootingSolution:
        if self._family is None or self._points is None:
            raise ValueError(
                "This branch was pickled, and no longer holds its problem. Call solve_bvp, with "
                "the nearest of branch.solutions as guess."
            )
        found = trimmed(solutions_at(self._family, self._points, p, slots))
        return in_users_time(found, self.solutions._from_right, self.solutions._is_mirrored)

    def __getstate__(self) -> dict[str, Any]:
        """A traced function cannot be pickled."""
        return vars(self) | {"_family": None, "_points": None}

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __getitem__(self, index: int) -> Self:
        """One curve of a batch."""
        if self.status.ndim == 0:
            raise TypeError("This is one curve, not a batch. Its points are in branch.solutions.")
        number = range(len(self.status))[index]
        return jax.tree.map(lambda x: x[number], self)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray):
            return "Branch(traced)"
        if self.status.ndim:
            return f"Branch, a batch of {self.status.shape}"
        arrays = self.parameter, self.folds, self.branch_points
        points, folds, branch_points = map(_unpadded, arrays)
        lines = f"points: {len(points)}", f"folds: {folds}", f"branch_points: {branch_points}"
        return "\n  ".join(["Branch", self.message, *lines])


def _unpadded(padded: Array | np.ndarray) -> np.ndarray:
    """Without the NaN that a traced call fills its arrays with."""
    values = np.asarray(padded)
    return values[~np.isnan(values)]


def first_few(batch: Tree, count: int) -> Tree:
    """NumPy cuts them, since JAX would compile for each count."""
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[:count], batch))
