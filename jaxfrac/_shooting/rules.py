"""The shooting rules that a user chooses between."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Secant:
    """Proportional secting (Diethelm, arXiv 2402.03487): the slope between the last two shots.

    $$s_{k+1} = s_k - r_k (s_k - s_{k-1}) / (r_k - r_{k-1})$$

    Here s is the free initial value and r the boundary residual.
    With several free values it is Broyden's method, which takes an exact Jacobian at the start and
    again whenever its own updates stop making progress.

    Examples:
        >>> options = {"method": jf.Collocation(), "shooting": jf.Secant()}
        >>> print(jf.solve_bvp(lambda t, y: -y, 2, (0, 1), (0, 1), **options).shots)
        3
    """


@dataclasses.dataclass(frozen=True)
class Newton:
    """Newton's method, with the exact Jacobian of each shot by forward-mode differentiation.

    $$s_{k+1} = s_k - r'(s_k)^{-1} r(s_k)$$

    It takes fewer shots than `Secant`, and each costs more.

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
