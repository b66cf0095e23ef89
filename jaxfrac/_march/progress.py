"""Tell a progress bar how far the march has come."""

from .._support.progress import report
from .feature import Feature, Turn


class Progress(Feature[None, None]):
    name = "progress"

    def after_trial(self, turn: Turn, log: None) -> tuple[Turn, None]:
        elapsed = self.scheme.elapsed(turn.trial.panel, turn.is_accepted)
        report(elapsed / self.scheme.equation.length, turn.after.taken)
        return turn, log
