"""How the steps of a march are grouped into leaves and levels of blocks."""

import math
from typing import NamedTuple

# Longer leaves need more iterations and larger products, shorter ones more FFTs and loop trips.
LONGEST_LEAF = 48
# A block's work grows with the radix, so a large one is taken only where it saves a level.
_USUAL_RADIX = 11
_MAX_RADIX = 19
_FFT_FRIENDLY = (48, 45, 42, 40, 36, 32, 30, 28, 24, 20, 18, 16, 12, 10, 8, 6, 5, 4, 3, 2, 1)


class Blocking(NamedTuple):
    """The steps in a leaf, and how many blocks each level scans over, innermost level first."""

    leaf: int
    radices: tuple[int, ...]

    @property
    def steps(self) -> int:
        return self.leaf * math.prod(self.radices)

    @property
    def block_sizes(self) -> list[int]:
        return [self.leaf * math.prod(self.radices[:depth]) for depth in range(len(self.radices))]


def plan(steps: int, longest_leaf: int = LONGEST_LEAF) -> Blocking:
    """Cover `steps` with the fewest levels, then modest radices, then least padding."""
    if steps <= longest_leaf:
        return Blocking(steps, ())
    leaves = [size for size in _FFT_FRIENDLY if longest_leaf / 2 < size <= longest_leaf]
    layouts = [
        Blocking(leaf, (*[radix] * inner, -(-steps // (leaf * radix**inner))))
        for leaf in leaves
        for radix in range(4, _MAX_RADIX)
        for inner in range(math.ceil(math.log(steps, 8)) + 1)
    ]
    feasible = [layout for layout in layouts if 2 <= layout.radices[-1] <= _MAX_RADIX]
    return min(feasible, key=lambda x: (len(x.radices), max(*x.radices, _USUAL_RADIX), x.steps))
