"""Check the settings of a search."""

from typing import Any

import numpy as np

from .._problem import BoundaryData, Method, Search
from .._shooting import Rule
from .._support.arrays import is_traced
from .._support.checks import check_count
from .._support.inputs import Inputs


def read_search(
    inputs: Inputs, method: Method, conditions: BoundaryData, rule: Any, tol: Any, max_shots: Any
) -> Search:
    if rule is not None and not isinstance(rule, Rule):
        raise TypeError(
            "shooting must be None, jaxfrac.Secant(), jaxfrac.Newton() or jaxfrac.GlobalNewton(), "
            f"got {rule!r}."
        )
    method.check_rule(rule)
    if tol is not None:
        given = tol
        tol = inputs.scalar("tol", tol)
        if not is_traced(given) and given > 0:
            _check_reachable(float(given), conditions, inputs.dtype)
        inputs.require(lambda tol: tol > 0, tol, otherwise="tol must be positive or None, got {}.")
    max_shots = check_count("max_shots", max_shots, 10_000)
    return Search(conditions, tol, rule or method.default_rule, max_shots)


def _check_reachable(tol: float, conditions: BoundaryData, dtype: np.dtype) -> None:
    values = [] if callable(conditions.given) else [end.value for end in conditions.given]
    size = max((float(np.abs(v).max()) for v in values if not is_traced(v)), default=0.0)
    # Without data that show the size, only float32 is worth a guess: x64 is easily forgotten.
    size = size or float(dtype == np.float32)
    if tol < (least := float(np.finfo(dtype).eps) * size / 2):
        raise ValueError(
            f"tol = {tol:g} is out of reach in {dtype}, which rounds values of size {size:g} by "
            f"{least:.1e}. Raise tol, or leave it None. float64 needs "
            'jax.config.update("jax_enable_x64", True) and inputs that are not float32.'
        )
