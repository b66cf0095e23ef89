"""Plots of solutions and of the shooting that found them. They need matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ._results import ShootingSolution, Solution
from ._sweep import sweep

try:
    import matplotlib.pyplot as plt
    from matplotlib import cbook
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "jaxfrac.plot needs matplotlib. Install it with `pip install matplotlib`, or install "
        "jaxfrac with its `plot` extra."
    ) from error

__all__ = ["residuals", "shooting_map", "solution"]

_MOST_POINTS = 4000


def solution(sol: Solution, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw y against t: one line for each component of each member that succeeded.

    A single solution is drawn even if it failed, as far as it got. `line` goes to `Axes.plot`.
    """
    _check_kind(sol, Solution)
    ax = _axes(ax, "t", "y")
    single = sol.status.ndim == 0
    drawn = np.asarray(sol.success) | single
    times, values = np.asarray(sol.t)[drawn], np.asarray(sol.y)[drawn]
    points = np.unique(np.linspace(0, times.shape[1] - 1, _MOST_POINTS).round().astype(int))
    many = len(times) > 10
    shades = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(times)))
    for t, y, shade in zip(times, values, shades, strict=True):
        style = {"color": shade, "linewidth": 0.8} if many else {}
        style |= cbook.normalize_kwargs(line, Line2D)
        ax.plot(t[points], y[points].reshape(len(points), -1), **style)
        if not single:
            line.pop("label", None)  # one legend entry for a batch
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def residuals(
    sols: ShootingSolution | Mapping[str, ShootingSolution], ax: Axes | None = None
) -> Axes:
    """Draw the size of the boundary residual at each shot. A failed shot leaves a gap.

    To compare shooting rules, pass a dict from labels to solutions.
    """
    ax = _axes(ax, "shot", "|boundary residual|")
    for label, sol in sols.items() if isinstance(sols, Mapping) else [(None, sols)]:
        _check_kind(sol, ShootingSolution)
        style: dict[str, Any] = {"label": label}
        history = np.asarray(sol.residuals)
        for member in np.ndindex(sol.status.shape):
            shots = min(int(np.asarray(sol.shots)[member]), len(history[member]))
            sizes = np.abs(history[member]).reshape(len(history[member]), -1).max(axis=1)[:shots]
            # A logarithmic axis has no place for an exact zero.
            rounding = np.finfo(sizes.dtype).eps * np.nanmax(sizes, initial=0) / 10
            sizes = np.where(sizes == 0, rounding or np.finfo(sizes.dtype).eps, sizes)
            (drawn,) = ax.plot(np.arange(1, shots + 1), sizes, "o-", **style)
            style = {"color": drawn.get_color()}
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if isinstance(sols, Mapping):
        ax.legend()
    return ax


def shooting_map(
    residual: Callable[[jax.Array], Any],
    search: tuple[float, float],
    roots: ShootingSolution | None = None,
    ax: Axes | None = None,
    samples: int = 256,
) -> Axes:
    """Draw the boundary residual against the free initial value, and mark its roots.

    Args:
        residual: the map, such as `lambda slope: solve_ivp(f, alpha, span, b0, slope).y[-1] - b1`.
        search: the range `(low, high)` to draw.
        roots: a result of `find_solutions` or `solve_bvp`.
    """
    ax = _axes(ax, "free initial value", "boundary residual")
    free = np.linspace(*search, samples)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(free, sweep(residual, free))
    if roots is not None:
        _check_kind(roots, ShootingSolution)
        found = np.asarray(roots.success)
        guesses, misses = np.asarray(roots.guesses)[found], np.asarray(roots.residuals)[found]
        best = [g.ravel()[np.nanargmin(abs(r))] for g, r in zip(guesses, misses, strict=True)]
        ax.plot(best, np.zeros(len(best)), "o", color="C3", label="solutions")
        ax.legend()
    return ax


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _check_kind(sol: Any, kind: type) -> None:
    if not isinstance(sol, kind):
        raise TypeError(f"Expected a {kind.__name__}, got a {type(sol).__name__}.")
