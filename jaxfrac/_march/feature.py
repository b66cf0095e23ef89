"""What a march asks of a feature, such as delays or events.

Each turn calls the methods of `Feature` in the order in which they stand here. By default they
change nothing, so a feature writes only those that it needs. It may carry a few numbers from turn
to turn, its *note*, and large arrays, its *log*.

A march has no derivative. So a feature that changes the equations must also be repeated in
`_linearised/replay.py`, be named in `Equation.is_only_marched`, and have its numbers made harmless
in `failed_members.equation_or_trivial`.
"""

import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

from jax import Array

from .._discretisation import Block, Initial
from .._panels import Panel, PanelScheme
from .cursor import Cursor, Placement, Steering
from .trial import Trial

Note = TypeVar("Note")
Log = TypeVar("Log")


class Turn(NamedTuple):
    """What has come of one trial. A feature may overrule any of it.

    Attributes:
        before, after: the cursor.
        has_jumped: whether y was reset at the left edge of the next panel.
        is_finished: whether the march ends here with a success.
        is_stuck: whether it ends here with the `failure`.
    """

    before: Cursor
    after: Cursor
    trial: Trial
    reaches_stop: Array
    is_accepted: Array
    has_jumped: Array | bool
    is_finished: Array
    is_stuck: Array
    failure: Array


@dataclasses.dataclass
class Feature(Generic[Note, Log]):
    scheme: PanelScheme
    steering: Steering

    name: ClassVar[str]
    # Whether it sets stops at which F may be continuous.
    brings_kinks: ClassVar[bool] = False

    def first_note(self, at: Cursor) -> Note | None:
        return None

    def empty_log(self, capacity: int) -> Log | None:
        return None

    def before_trial(self, at: Cursor, going: Array) -> Cursor:
        """It may change the proposal, or set an earlier stop."""
        return at

    def placement(self, at: Cursor, fitted: Placement) -> Placement:
        return fitted

    def initial_values(self, at: Cursor, initial: Initial) -> Initial:
        """Those whose Taylor terms the panel gets."""
        return initial

    def block(self, at: Cursor, panel: Panel, block: Block, log: Log) -> Block:
        """The panel's equations."""
        return block

    def after_trial(self, turn: Turn, log: Log) -> tuple[Turn, Log]:
        """The log must change only if the panel is accepted, or an event happens."""
        return turn, log

    def note(self, at: Cursor) -> Note:
        return cast(Note, at.notes[self.name])

    def with_note(self, at: Cursor, note: Note) -> Cursor:
        return at._replace(notes=at.notes | {self.name: note})
