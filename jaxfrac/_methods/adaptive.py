"""The settings of a solve to a tolerance. The solver itself is in `_adaptive`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._support.arrays import is_traced
from .._support.checks import check_count, real_array, show

_MOST_PANELS = 2**20


class Adaptive(eqx.Module):
    r"""Solve to a tolerance on the global error: success means accurate.

    In each component, the estimated error over the whole span is below
    $\mathrm{atol} + \mathrm{rtol} \cdot \max|y|$. That includes the initial values that were found.
    `sol.error` holds the estimate, and a solve that cannot get there has a status that says why.

    It is collocation on panels of 16 points (float32: 8), whose widths each problem chooses.
    The estimate comes from solving again with every panel halved, and that solution is returned.

    Args:
        rtol: None is 1e-8, or 1e-4 in float32. It may be traced, as may `atol` and `breaks`.
        atol: None adds only room for rounding, so that rescaling `y` rescales the answer.
        max_panels: the most panels, before they are halved. None is 256 under `jit`, `vmap` or
            `grad`. A plain call then takes up to 32,768, or 8,192 in a boundary problem.
        breaks: times at which `f` jumps or has a kink. They save panels, and reveal a pulse that
            is too narrow to be sampled.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 0.5, (0, 1e6), 1.0, method=jf.Adaptive(rtol=1e-10))
        >>> print(f"{sol(1e6):.10f}", sol.error < 1e-10)
        0.0005641893 True
    """

    rtol: Any
    atol: Any
    max_panels: int | None = eqx.field(static=True)
    breaks: Any

    def __init__(
        self, rtol: Any = None, atol: Any = None, max_panels: int | None = None, breaks: Any = ()
    ) -> None:
        self.rtol, self.atol = _tolerance("rtol", rtol), _tolerance("atol", atol)
        if not is_traced(self.rtol) and self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(
                f"rtol must be positive and below 1, or None, got {self.rtol}. It is the error as "
                "a part of max|y|, such as 1e-8."
            )
        if not is_traced(self.atol) and self.atol is not None and not 0 <= self.atol < np.inf:
            raise ValueError(f"atol must be positive, zero or None, and finite, got {self.atol}.")
        if max_panels is not None:
            max_panels = check_count("max_panels", max_panels, _MOST_PANELS)
        self.max_panels = max_panels
        times = real_array("breaks", breaks)
        if times.ndim != 1:
            raise ValueError(
                f"breaks must be a sequence of times, got {show(breaks)}. For one, write "
                "breaks=(time,)."
            )
        self.breaks = times if is_traced(times) else tuple(times.astype(float).tolist())


def _tolerance(name: str, value: Any) -> Any:
    if value is None:
        return None
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, got shape {array.shape}. Each component is measured "
            "against its own size already. For a batch of tolerances, use jax.vmap."
        )
    return array if isinstance(array, jax.core.Tracer) else float(array)
