"""Keep pickles opening, whatever moves or grows inside the package.

A pickle names each class by its module and holds its fields by name. New pickles name only
`jaxfrac` itself and this module, so those two paths stay for good.
"""

import dataclasses
import sys
import types
from typing import Any

from ._results import PanelValues
from ._volterra import PanelMesh, UniformMesh

# The private classes that a result holds. Never remove or rename an entry.
_PRIVATE = {"PanelMesh": PanelMesh, "PanelValues": PanelValues, "UniformMesh": UniformMesh}

# The modules that the pickles of release 0.1.0 name, and that have since moved.
_MOVED = {
    "_bvp": ["solve_bvp"],
    "_conditions": ["Dirichlet", "Neumann", "Robin"],
    "_find": ["find_solutions"],
    "_ivp": ["solve_ivp"],
    "_mesh": ["PanelMesh", "UniformMesh"],
    **{f"_methods.{x.lower()}": [x] for x in ("ABM", "BDF2", "Collocation", "Trapezoid")},
    "_mittag_leffler": ["mittag_leffler"],
    "_solution": ["ShootingSolution", "Solution"],
    "_status": ["ConvergenceError", "ConvergenceWarning", "Status"],
    "_tvp": ["solve_tvp"],
    "_uniqueness": ["separation_bounds", "uniqueness_horizon"],
}


def fix_names(public: dict[str, Any]) -> None:
    """Give all that can be pickled its permanent path, and make the old paths importable."""
    everything = public | _PRIVATE
    for name, value in everything.items():
        value.__module__ = __package__ if name in public else __name__
        if dataclasses.is_dataclass(value):
            type.__setattr__(value, "__setstate__", _restore)
    for old, names in _MOVED.items():
        module = types.ModuleType(f"{__package__}.{old}")
        vars(module).update({name: everything[name] for name in names})
        sys.modules[module.__name__] = module


def _restore(self: Any, state: dict[str, Any]) -> None:
    """The fields that were added after the pickle was written take their defaults."""
    vars(self).update(state)
    for field in dataclasses.fields(self):
        if field.name in state:
            continue
        if field.default is dataclasses.MISSING:
            raise TypeError(f"This pickle of a {type(self).__name__} has no `{field.name}`.")
        vars(self)[field.name] = field.default
