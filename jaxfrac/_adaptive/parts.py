"""Take a large batch in parts that fit the device."""

from collections.abc import Callable

import jax

from .._support.arrays import Tree
from .._support.loops import in_chunks
from .._volterra import Equation

# The scratch memory of a member, for each component and each panel that it has room for.
_BYTES_FOR_A_PANEL = 3800
_BYTES_FOR_AN_ENTRY = 1000  # of df/dy in a large system, with its complex factors
# A CPU gains nothing from wider parts. A GPU pays all its waits again for each, so it gets this
# share of its memory, or of an A100's when the program is compiled on a machine without it.
_CPU_BYTES, _GPU_SHARE, _A100_BYTES = 0.75e9, 0.38, 40 * 2**30


def in_parts(
    function: Callable[..., Tree], capacity: int, equation: Equation
) -> Callable[..., Tree]:
    """`function`, for members with room for `capacity` panels. It has no derivative."""
    member = _BYTES_FOR_A_PANEL * capacity * equation.components
    if equation.coupling is not None:
        member += _BYTES_FOR_AN_ENTRY * equation.coupling.block * equation.components
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _A100_BYTES)
    return in_chunks(
        function, *(max(int(budget // member), 1) for budget in (_CPU_BYTES, _GPU_SHARE * memory))
    )
