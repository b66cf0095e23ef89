"""Take a large batch in parts that fit a GPU's memory, or a CPU's cache."""

from collections.abc import Callable

from .._discretisation import Equation
from .._support.arrays import Tree
from .._support.loops import in_chunks
from .._support.parts import members_on_a_gpu

# The scratch memory of a member, for each component and each panel that it has room for.
_BYTES_FOR_A_PANEL = 3800
_BYTES_FOR_AN_ENTRY = 1000  # of df/dy in a large system, with its complex factors
# On a CPU, narrow parts also leave fewer members waiting for the one with most panels.
_CPU_MEMBERS = 32
_CPU_BYTES = 0.75e9


def in_parts(
    function: Callable[..., Tree], capacity: int, equation: Equation
) -> Callable[..., Tree]:
    """`function`, for members with room for `capacity` panels. It has no derivative."""
    member = _BYTES_FOR_A_PANEL * capacity * equation.components
    if equation.coupling is not None:
        member += _BYTES_FOR_AN_ENTRY * equation.coupling.block * equation.components
    on_cpu = min(max(int(_CPU_BYTES // member), 1), _CPU_MEMBERS)
    return in_chunks(function, on_cpu, members_on_a_gpu(member))
