"""Choose the method for the features that a call uses."""

from typing import Any

from .._adaptive import Adaptive
from .._collocation import Collocation
from .._equal_steps import DEFAULT_METHOD
from .._kinds import Kind
from .._problem import Method


def method_for(method: Any, *features: str | bool | None) -> Any:
    """`Adaptive()` in place of the default, if any feature is named. Any other must serve all."""
    used = [name for name in features if isinstance(name, str) and name]
    if used and method is DEFAULT_METHOD:
        return Adaptive()
    for feature in used if isinstance(method, Method) else ():  # or else `read_problem` explains
        if feature not in method.features | {Kind.feature}:
            able = [x.__name__ for x in (Adaptive, Collocation) if feature in x.features]
            raise ValueError(
                f"{type(method).__name__} cannot serve a call with {feature}. Pass "
                f"method=jaxfrac.{'() or jaxfrac.'.join(able)}(), or name no method."
            )
    return method
