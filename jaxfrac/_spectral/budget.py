"""How many panels a moving mesh gets, and how a plain call adds more."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import numpy as np
from jax import Array

from .._problem import Problem
from .._support.arrays import is_traced
from .._support.status import Status
from .._terms import count_images, is_caputo
from .._whole_span import USUAL_MOVING_PANELS, USUAL_TWO_ENDED_PANELS, most_nodes

# A moving mesh gets this many more for each of a few breaks, which are often jumps. Many are often
# kinks, and get the second number.
_FOR_A_JUMP = 8
_FOR_A_KINK = 2
_FEW_BREAKS = 6
# An integral equation gets these, since no initial value holds its y at t0.
_FOR_A_FREE_END = 4
# The time of a dense solve grows as the cube of the unknowns. Unless it is asked for more, a plain
# call adds panels only up to the second number of them.
MOST_UNKNOWNS = 8192
_MOST_ADDED = 4096


class _HasStatus(Protocol):
    @property
    def status(self) -> Array: ...


Attempt = TypeVar("Attempt")
Result = TypeVar("Result", bound=_HasStatus)


def first_that_suffices(
    solve: Callable[[Attempt], Result],
    attempts: Iterable[Attempt],
    too_few: Status = Status.TOO_MANY_PANELS,
) -> Result:
    """A traced call cannot see that it has `too_few` panels, and so makes only the first."""
    for attempt in attempts:
        result = solve(attempt)
        if is_traced(result) or too_few not in np.asarray(result.status):
            break
    return result


def check_room_for_breaks(max_panels: int, breaks: int, ends: int = 1) -> None:
    if max_panels < (least := ends * (breaks + 2)):
        raise ValueError(
            f"max_panels = {max_panels} is too few for {breaks} breaks, each of which needs an "
            f"edge. Delays bring breaks too. Pass at least {least}, or None."
        )


@dataclasses.dataclass
class PanelBudget:
    """`extra` panels join the usual number, for a solution that is known to have many waves."""

    problem: Problem
    given_breaks: int
    max_panels: int | None
    extra: int = 0

    def __post_init__(self) -> None:
        if self.max_panels is not None:
            check_room_for_breaks(self.max_panels, self._breaks, self._ends)

    def counts(self, is_plain: bool) -> list[int]:
        return self.in_turn() if is_plain else [self.when_traced()]

    def when_traced(self) -> int:
        panels = self.max_panels or self._usual
        self._check_unknowns(panels)
        return panels

    def in_turn(self) -> list[int]:
        """The counts that a plain call tries."""
        counts = [self._usual * 2**k for k in range(5)]
        most_unknowns = _MOST_ADDED
        if self.max_panels is not None:
            counts = [panels for panels in counts if panels < self.max_panels] + [self.max_panels]
            most_unknowns = MOST_UNKNOWNS
        self._check_unknowns(counts[0])
        return counts[:1] + [x for x in counts[1:] if self._unknowns(x) <= most_unknowns]

    @property
    def _ends(self) -> int:
        """At how many the mesh is graded. Each has its own half of the panels."""
        return 1 if is_caputo(self.problem.kind) else 2

    @property
    def _breaks(self) -> int:
        given = self.given_breaks
        delays = self.problem.delays
        return given + (0 if delays is None else count_images(given, delays.count))

    @property
    def _usual(self) -> int:
        for_breaks = max(_FOR_A_JUMP * min(self._breaks, _FEW_BREAKS), _FOR_A_KINK * self._breaks)
        for_free_end = _FOR_A_FREE_END * bool(self.problem.integrals and self.problem.algebraic)
        usual = USUAL_MOVING_PANELS if self._ends == 1 else USUAL_TWO_ENDED_PANELS
        return usual + self._ends * (for_breaks + for_free_end) + self.extra

    def _unknowns(self, panels: int) -> int:
        return self.problem.layout.size * most_nodes(panels, self.problem.t0.dtype, self._ends)

    def _check_unknowns(self, panels: int) -> None:
        problem = self.problem
        if (unknowns := self._unknowns(panels)) > MOST_UNKNOWNS:
            raise ValueError(
                f"With adapt=True, {problem.layout.size:,} real components on {panels} panels make "
                f"{unknowns:,} unknowns, and a dense matrix may have {MOST_UNKNOWNS:,}. Lower "
                "max_panels" + (", or pass method=jaxfrac.Adaptive()." if problem.is_plain else ".")
            )
