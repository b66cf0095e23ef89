"""The results: pytrees of arrays, with leading axes for a batch."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._support.arrays import epsilon, is_traced
from .._support.checks import real_array, show
from .._support.derivatives import differentiable_if
from .._support.programs import compiled
from .._support.status import (
    MESSAGES,
    SINGULAR_START,
    ConvergenceError,
    ConvergenceWarning,
    Status,
    succeeded,
    warn,
)
from .._volterra import Mesh
from .panel_values import PanelValues


class Solution(eqx.Module):
    """The solution of an initial value problem. Call it, `sol(t)`, for y at any times.

    After `jax.vmap` every array has the batch axes first, and `sol[i]` is one member.

    Attributes:
        t: the grid, with both ends.
        y: the values on it, of shape `(len(t), *state_shape)`. NaN from a failed step on.
        y0, dy0: the initial values, given or found. `dy0` is zero at orders up to 1.
        status: an integer array that compares with `Status`.
        error: with `estimate_error=True`, an estimate of the largest error in `y`, or in `dy0`
            times the span. It is infinite if this solve or the finer one failed. Otherwise None.
    """

    t: Array
    y: Array
    y0: Array
    dy0: Array
    status: Array
    error: Array | None
    _alpha: Array
    _mesh: Mesh | None = eqx.field(static=True)
    panels: Array | None = eqx.field(default=None, kw_only=True)
    _on_panels: PanelValues | None = eqx.field(default=None, kw_only=True)
    _singular_start: Array | None = eqx.field(default=None, kw_only=True)

    @property
    def success(self) -> Array:
        """True where all values are finite, all steps converged and the conditions hold."""
        return succeeded(self.status)

    @property
    def message(self) -> str:
        """The cause of a failure and its remedy, or a summary for a batch."""
        if is_traced(self.status):
            raise TypeError(
                "message and check() need concrete values. Return the solution from jit or vmap "
                "first, or use sol.success or sol.status inside."
            )
        status = np.asarray(self.status)
        if status.ndim == 0:
            return self._explain(Status(int(status)), ())
        lines = [f"{(status == 0).sum()} of {status.size} solves succeeded."]
        for failure in map(Status, np.unique(status[status != 0]).tolist()):
            members = np.argwhere(status == failure)
            first = ", ".join(map(str, members[0]))
            cause = self._explain(failure, tuple(members[0]))
            lines.append(f"{len(members)} {failure.name} (first at [{first}]): {cause}")
        return "\n".join(lines)

    def _explain(self, status: Status, member: tuple[int, ...]) -> str:
        singular = self._singular_start is not None and np.asarray(self._singular_start)[member]
        return SINGULAR_START if status == Status.NON_FINITE and singular else MESSAGES[status]

    def check(self) -> Self:
        """Raise `ConvergenceError` if this solve, or any in the batch, failed."""
        message = self.message
        if self._failed():
            raise ConvergenceError(message)
        return self

    def _failed(self) -> bool:
        return bool(np.asarray(self.status).any())

    def __call__(self, t: ArrayLike) -> Array:
        """y at the times `t`, with shape `(*batch_shape, *t.shape, *state_shape)`.

        A time outside the span raises `ValueError`, or gives NaN if it or the span is traced.
        """
        times = real_array("t", t).astype(self.t.dtype)
        if not is_traced(times, self.t):
            ends = np.asarray(self.t)[np.asarray(self.status) != Status.INVALID_INPUT][:, [0, -1]]
            extremes = np.array([times.min(), times.max()] if times.size else [], times.dtype)
            outside = ~_within(extremes, ends[:, :1], ends[:, 1:])
            if outside.any():
                member, which = np.argwhere(outside)[0]
                raise ValueError(
                    f"t = {extremes[which]} lies outside the span {show(ends[member])}. Solve on "
                    "a span that holds it."
                )
        return _interpolate(self._for_interpolation(), times)

    def _span(self) -> tuple[Array, Array]:
        own = self._on_panels
        return (self.t[..., 0], self.t[..., -1]) if own is None else (own.t0, own.t1)

    def _for_interpolation(self) -> "Solution":
        """Without the arrays whose length differs between solves, which would compile again."""
        fields: Any = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(Solution)
        }
        unused = ["error"] + ["t", "y"] * (self._on_panels is not None)
        fields.update(dict.fromkeys(unused))
        return Solution(**fields)

    def __getitem__(self, index: Any) -> Self:
        """Members of a batch, by any NumPy index into the batch axes."""
        if self.status.ndim == 0:
            raise TypeError("This is one solution, not a batch. Its values are sol.t and sol.y.")
        # NumPy raises past the end, where JAX would clamp and a loop over members never stop.
        numbers = np.arange(self.status.size).reshape(self.status.shape)
        members = (jnp.asarray(numbers) if is_traced(index) else numbers)[index]
        rank = self.status.ndim
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[rank:])[members], self)

    def __repr__(self) -> str:
        name = type(self).__name__
        if not all(isinstance(x, np.ndarray | jax.Array) for x in (self.status, self.y)):
            return f"{name}(y={self.y!r})"
        if is_traced(self):
            return f"{name}(traced, y of shape {self.y.shape})"
        counts = zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True)
        batch = self.status.ndim > 0
        status = ", ".join(f"{n} " * batch + Status(int(s)).name for s, n in counts)
        lines = [f"status: {status}", f"t: {_range(self.t)}", f"y: {self.y.dtype}{self.y.shape}"]
        for field in ("y0", "dy0", "panels", "shots", "residual", "error"):
            if (value := getattr(self, field, None)) is not None:
                lines.append(f"{field}: {_range(value)}")
        title = f"{name}, a batch of {self.status.shape}" if batch else name
        return "\n  ".join([title, *lines])


class ShootingSolution(Solution):
    """The solution of a boundary or terminal value problem: a `Solution`, and how it was found.

    A failed search keeps its best shot. These fields have no derivative.

    Attributes:
        shots: the number of initial value solves, the starting guesses included.
        residual: the signed boundary residual of this solution.
        guesses, residuals: one entry for each shot, `max_shots` in all; those past `shots` repeat
            the last. The residual of a shot that failed is NaN.
        truncated: from `find_solutions`, true in every slot if there were more solutions, or more
            candidates for one, than would fit. Otherwise None.
    """

    shots: Array
    residual: Array
    guesses: Array
    residuals: Array
    truncated: Array | None

    @property
    def message(self) -> str:
        """The cause of a failure and its remedy, or a summary for a batch."""
        message = super().message
        if self.truncated is None or self.status.ndim == 0:
            return message
        found = np.asarray(self.status) == Status.SUCCESS
        lines = [f"Solutions found: {found.sum()}, in {found.size} slots."]
        if np.any(self.truncated):
            lines.append("There are more than fit: raise max_solutions, or narrow search.")
        status = np.asarray(self.status)
        if np.isin(status, [Status.STALLED, Status.MAX_SHOTS]).any():
            lines.append(
                "A sign change of the residual did not refine to a root: it is a jump, or it "
                "needs a larger tol or max_shots."
            )
        elif not found.any(axis=-1).all():
            lines.append(MESSAGES[Status(int(status[~found.any(axis=-1)].min()))])
        return " ".join(lines)

    def _failed(self) -> bool:
        if self.truncated is None or self.status.ndim == 0:
            return super()._failed()
        # Empty slots are normal, as long as each search filled some.
        return bool(np.any(self.truncated) or np.asarray(self.status).all(axis=-1).any())


def warn_on_failure(solution: Solution) -> None:
    """Warn, unless the solve is traced."""
    if not is_traced(solution.status) and solution._failed():
        warn(solution.message, ConvergenceWarning)


def _within(t: Any, start: Any, end: Any) -> Any:
    slack = 4 * epsilon(t) * (abs(start) + abs(end))  # 0.1 * 3 belongs to a span that ends at 0.3
    return (t >= start - slack) & (t <= end + slack)


@compiled
def _interpolate(solution: Solution, times: Array) -> Array:
    def of_member(member: Solution) -> Array:
        (start, end), own = member._span(), member._on_panels

        def on_grid(t: Array) -> Array:
            assert member._mesh is not None
            values, slope = member.y.reshape(len(member.t), -1), member.dy0.ravel() * (end - start)
            return member._mesh.interpolate(
                (t - start) / (end - start), values, slope, member._alpha
            )

        def on_panels(t: Array) -> Array:
            assert own is not None
            y = own.curve(member._alpha, member.y0.ravel()).at(t)
            return jnp.where(t <= own.reached, y, jnp.nan)

        def at(t: Array) -> Array:
            inside = _within(t, start, end)
            t = jnp.where(inside, differentiable_if(member.success, t), start)
            y = on_grid(t) if own is None else on_panels(t)
            return differentiable_if(member.success, jnp.where(inside, y, jnp.nan))

        return jax.vmap(at)(times.ravel()).reshape(times.shape + member.y0.shape)

    of_batch = of_member
    for _ in range(solution.status.ndim):
        of_batch = jax.vmap(of_batch)
    return of_batch(solution)


def _range(array: Array) -> str:
    values = np.asarray(array)
    values = values[~np.isnan(values)]
    low, high = (values.min(), values.max()) if values.size else (math.nan, math.nan)
    return f"{low:.6g} to {high:.6g}" if low < high else f"{low:.12g}"
