"""Choose the method for the features that a call uses."""

from typing import Any

from .._adaptive import Adaptive
from .._collocation import Collocation
from .._equal_steps import DEFAULT_METHOD
from .._kinds import Kind
from .._problem import Method
from .._spectral import Spectral


def method_for(method: Any, *features: str | bool | None) -> Any:
    """If any feature is named, the first of `Adaptive()` and `Spectral()` that serves them all
    takes the place of the default. Any other method must serve all."""
    used = [name for name in features if isinstance(name, str) and name]
    if not used or not isinstance(method, Method):  # then `read_problem` explains
        return method
    needed = [name for name in used if name != Kind.feature]
    able = [x for x in (Adaptive, Spectral, Collocation) if x.features.issuperset(needed)]
    if not able:
        raise ValueError(
            f"No method serves a call with {' and '.join(needed)}. Spectral, which alone serves "
            f"{' and '.join(_lacking(Adaptive, needed))}, lacks "
            f"{' and '.join(_lacking(Spectral, needed))}."
        )
    if method is DEFAULT_METHOD:
        return able[0]()
    if lacking := _lacking(type(method), needed):
        names = " or ".join(f"jaxfrac.{x.__name__}()" for x in able)
        raise ValueError(
            f"{type(method).__name__} cannot serve a call with {lacking[0]}. Pass method={names}, "
            "or name no method."
        )
    return method


def _lacking(method: type[Method], features: list[str]) -> list[str]:
    return [name for name in features if name not in method.features]
