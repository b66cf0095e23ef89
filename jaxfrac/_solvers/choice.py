"""Choose the method for the features that a call uses."""

from typing import Any

from .._adaptive import Adaptive
from .._collocation import Collocation
from .._equal_steps import DEFAULT_METHOD
from .._problem import Method


def method_for(method: Any, **used: bool) -> Any:
    """`Adaptive()` in place of a default that cannot serve. Any other method is refused."""
    if not isinstance(method, Method):
        return method  # `read_problem` explains
    for feature in [name for name in used if used[name] and name not in method.features]:
        if method is DEFAULT_METHOD:
            return Adaptive()
        able = [f"jaxfrac.{x.__name__}()" for x in (Adaptive, Collocation) if feature in x.features]
        raise ValueError(
            f"{type(method).__name__} cannot serve a call with `{feature}`. Pass "
            f"method={' or '.join(able)}, or name no method."
        )
    return method
