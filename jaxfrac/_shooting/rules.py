"""The shooting rules that a user chooses between."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Secant:
    """Proportional secting (Diethelm, arXiv 2402.03487): the slope between the last two shots.

    With several free values it is Broyden's method, which takes an exact Jacobian at the start and
    again whenever its own updates stop making progress.
    """


@dataclasses.dataclass(frozen=True)
class Newton:
    """Newton's method, with the exact Jacobian of each shot by forward-mode differentiation.

    It takes fewer shots than `Secant`, and each costs more.
    """


@dataclasses.dataclass(frozen=True)
class GlobalNewton:
    """Damped Newton iteration on the whole span at once, with `Collocation` or `Adaptive`.

    It crosses boundary layers, which no single shot can. `shots` counts its iterations.
    """


Rule = Secant | Newton | GlobalNewton
