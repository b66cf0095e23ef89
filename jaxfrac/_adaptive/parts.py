"""Take a large batch in parts that fit a GPU's memory, or a CPU's cache."""

from collections.abc import Callable

import jax

from .._support.arrays import Tree
from .._support.loops import in_chunks
from .._volterra import Equation

# The scratch memory of a member, for each component and each panel that it has room for.
_BYTES_FOR_A_PANEL = 3800
_BYTES_FOR_AN_ENTRY = 1000  # of df/dy in a large system, with its complex factors
# On a CPU, narrow parts also leave fewer members waiting for the one with most panels.
_CPU_MEMBERS, _CPU_BYTES = 32, 0.75e9
# A GPU pays all its waits again for each part, so it gets this share of its memory, or of an A100's
# when the program is compiled on a machine without it.
_GPU_SHARE, _A100_BYTES = 0.38, 40 * 2**30


def in_parts(
    function: Callable[..., Tree], capacity: int, equation: Equation
) -> Callable[..., Tree]:
    """`function`, for members with room for `capacity` panels. It has no derivative."""
    member = _BYTES_FOR_A_PANEL * capacity * equation.components
    if equation.coupling is not None:
        member += _BYTES_FOR_AN_ENTRY * equation.coupling.block * equation.components
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _A100_BYTES)
    on_cpu, on_gpu = (max(int(room // member), 1) for room in (_CPU_BYTES, _GPU_SHARE * memory))
    return in_chunks(function, min(on_cpu, _CPU_MEMBERS), on_gpu)
