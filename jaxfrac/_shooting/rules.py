"""The shooting rules that a user chooses between."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class ShotByShot:
    """A rule that proposes one guess after another."""

    safeguards: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.safeguards, bool | np.bool_):
            raise TypeError(
                f"safeguards must be True or False, got {self.safeguards!r}. It chooses the "
                "program, so it cannot be traced."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.safeguards else 'safeguards=False'})"


@dataclasses.dataclass(frozen=True, repr=False)
class Secant(ShotByShot):
    """Proportional secting (Diethelm, arXiv 2402.03487): the slope between the last two shots.

    $$s_{k+1} = s_k - r_k (s_k - s_{k-1}) / (r_k - r_{k-1})$$

    Here s is the free initial value and r the boundary residual.
    With several free values it is Broyden's method, which takes an exact Jacobian at the start and
    again whenever its own updates stop making progress.

    Args:
        safeguards: if false, each guess after the start is the formula's, and a shot that fails
            ends the search. If true, `sol.overruled` marks the guesses that they replaced.

    Examples:
        >>> options = {"method": jf.Collocation(), "shooting": jf.Secant()}
        >>> print(jf.solve_bvp(lambda t, y: -y, 2, (0, 1), (0, 1), **options).shots)
        3
    """


@dataclasses.dataclass(frozen=True, repr=False)
class Newton(ShotByShot):
    """Newton's method, with the exact Jacobian of each shot by forward-mode differentiation.

    $$s_{k+1} = s_k - r'(s_k)^{-1} r(s_k)$$

    It takes fewer shots than `Secant`, and each costs more.

    Args:
        safeguards: as in `Secant`.

    Examples:
        >>> options = {"method": jf.Collocation(), "shooting": jf.Newton()}
        >>> print(jf.solve_bvp(lambda t, y: -y, 2, (0, 1), (0, 1), **options).shots)
        2
    """


@dataclasses.dataclass(frozen=True)
class GlobalNewton:
    """Damped Newton iteration on the whole span at once, with `Collocation` or `Adaptive`.

    It crosses boundary layers, which no single shot can. `shots` counts its iterations.

    Examples:
        >>> options = {"method": jf.Collocation(), "shooting": jf.GlobalNewton()}
        >>> print(jf.solve_bvp(lambda t, y: -y, 2, (0, 1), (0, 1), **options).shots)
        1
    """


Rule = Secant | Newton | GlobalNewton
