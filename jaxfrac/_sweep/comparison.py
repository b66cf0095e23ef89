"""Compare the shooting rules on a user's own family of problems."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._results import ShootingSolution
from .._shooting import GlobalNewton, Newton, Rule, Secant
from .._support.layout import Layout
from .._support.status import Status
from .chunks import batch_size, read_batch, sweep

_ROUNDS = 3
_ALONE = 8


@dataclasses.dataclass(frozen=True)
class RuleComparison:
    """What `compare_rules` measured. Print it for a table, or draw it with `plot.comparison`.

    Attributes:
        figures: for each rule's name, the columns of the table.
        shots: for each rule's name, the shots of each problem that it solved.
        residuals: for each rule's name, the size of the first problem's residual at each shot.
        problems: columns for `pandas.DataFrame`, with a row for each rule and problem, the failed
            ones too: `rule`, `problem`, `status`, `status_name`, `shots`, `marches` and
            `overruled`, which counts the shots whose guess a safeguard chose.
    """

    figures: dict[str, dict[str, float]]
    shots: dict[str, np.ndarray]
    residuals: dict[str, np.ndarray]
    problems: dict[str, np.ndarray] | None = None

    def __str__(self) -> str:
        columns = list(next(iter(self.figures.values())))
        rows = [["rule", *columns], (1 + len(columns)) * ["---"]]
        for name, figures in self.figures.items():
            rows.append([name, *("" if np.isnan(x) else f"{x:.3g}" for x in figures.values())])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def compare_rules(
    solve: Callable[..., ShootingSolution],
    *batched: Any,
    rules: Sequence[Rule] = (Secant(), Newton()),
) -> RuleComparison:
    """Count and time the work of each rule on a family of problems.

    The table has the failures, and the mean and largest number of shots among the successes.
    `marches` adds Newton's tangents, one for each free value after each shot but the last.
    `order` is the median order of convergence, from the last three residuals above rounding. Times
    are medians of turns that the rules take, under `jit` for one problem and in `sweep` for all.

    Args:
        solve: `solve(rule, *member)` solves one problem with `shooting=rule`.
        batched: pytrees of arrays whose first axis is the problem, as in `sweep`.
        rules: add `GlobalNewton()` if the method is `Collocation` or `Adaptive`. One without
            safeguards has a name such as "Secant(safeguards=False)".

    Examples:
        >>> def solve(rule, b1):
        ...     options = {"method": jf.Trapezoid(16), "shooting": rule}
        ...     return jf.solve_bvp(lambda t, y: y**3, 1.5, (0, 1), (0, b1), **options)
        >>> found = jf.compare_rules(solve, jnp.linspace(0.1, 1, 8), rules=[jf.Secant()])
        >>> print(found.figures["Secant"]["failed"])
        0
    """
    if not rules or not all(isinstance(rule, Rule) for rule in rules):
        raise TypeError(f"rules must be a list such as [Secant(), Newton()], got {rules!r}.")
    batched = read_batch(batched)
    trials = {_name(rule): _Trial(solve, rule, batched) for rule in rules}
    times = np.median([[trial.time() for trial in trials.values()] for _ in range(_ROUNDS)], axis=0)
    rows = [trial.columns() for trial in trials.values()]
    pairs = zip(trials.items(), times, strict=True)
    return RuleComparison(
        {name: trial.figures(*seconds) for (name, trial), seconds in pairs},
        {name: trial.shots[trial.success] for name, trial in trials.items()},
        {name: trial.sizes[0, : trial.shots[0]] for name, trial in trials.items()},
        {column: np.concatenate([part[column] for part in rows]) for column in rows[0]},
    )


def _name(rule: Rule) -> str:
    return repr(rule).removesuffix("()")


class _Counts(NamedTuple):
    """Of one search. `residuals` has the axes (shot, condition)."""

    status: Any
    shots: Any
    overruled: Any
    residuals: Any


class _Trial:
    def __init__(self, solve: Callable[..., Any], rule: Rule, batched: tuple[Any, ...]) -> None:
        def member(*arguments: Any) -> _Counts:
            sol = solve(rule, *arguments)
            if not isinstance(sol, ShootingSolution):
                raise TypeError(f"solve must return the solution itself, got {type(sol).__name__}.")
            residuals = Layout.of(sol.residuals, 1).flatten(sol.residuals, 1)
            return _Counts(sol.status, sol.shots, sol.overruled, residuals)

        self.rule = rule
        self.one = jax.jit(member)
        self.all = functools.partial(sweep, member, *batched)
        self.members = [
            jax.tree.map(lambda x, k=k: np.asarray(x)[k], batched)
            for k in range(min(batch_size(batched), _ALONE))
        ]
        if not self.members:
            raise ValueError("compare_rules needs arrays that hold at least one problem.")
        self.first_call = _seconds(lambda: self.one(*self.members[0]))
        counts = _Counts(*map(np.asarray, self.all()))
        self.status = counts.status
        self.success = counts.status == Status.SUCCESS
        self.shots = counts.shots
        self.overruled = counts.overruled.sum(axis=-1)
        self.free = counts.residuals.shape[-1]
        self.sizes = abs(counts.residuals).max(axis=-1)

    def time(self) -> tuple[float, float]:
        alone = _seconds(lambda: [self.one(*member) for member in self.members])
        return alone / len(self.members), _seconds(self.all) / len(self.shots)

    def marches(self) -> np.ndarray:
        """Of each problem. Broyden's Jacobians and those of GlobalNewton are not on record."""
        if isinstance(self.rule, Newton):
            return self.shots + self.free * np.maximum(self.shots - 1.0, 0)
        if isinstance(self.rule, Secant) and self.free == 1:
            return self.shots.astype(float)
        return np.full(len(self.shots), np.nan)

    def columns(self) -> dict[str, np.ndarray]:
        return {
            "rule": np.full(len(self.shots), _name(self.rule)),
            "problem": np.arange(len(self.shots)),
            "status": self.status,
            "status_name": np.array([Status(status).name for status in self.status.tolist()]),
            "shots": self.shots,
            "marches": self.marches(),
            "overruled": self.overruled,
        }

    def figures(self, alone: float, in_batch: float) -> dict[str, float]:
        def solved(column: np.ndarray) -> np.ndarray:
            return column[self.success] if self.success.any() else np.full(1, np.nan)

        shoots = not isinstance(self.rule, GlobalNewton)
        return {
            "failed": int((~self.success).sum()),
            "mean shots": solved(self.shots).mean(),
            "most shots": solved(self.shots).max(),
            "marches": solved(self.marches()).mean(),
            "order": self.order() if shoots else np.nan,
            "alone (ms)": 1e3 * alone,
            "in a batch (ms)": 1e3 * in_batch,
            "first call (s)": self.first_call,
        }

    def order(self) -> float:
        orders = []
        for sizes, shots in zip(self.sizes[self.success], self.shots[self.success], strict=True):
            floor = 1e3 * np.finfo(sizes.dtype).eps * np.nanmax(sizes)
            falls = np.diff(np.log(sizes[:shots][sizes[:shots] > floor][-3:]))
            if len(falls) == 2 and (falls < 0).all():
                orders.append(falls[1] / falls[0])
        return float(np.median(orders)) if orders else np.nan


def _seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start
