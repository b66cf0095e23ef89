"""How far one solved panel is from resolving the solution, and where in it the trouble lies.

This steers a mesh, and promises nothing. `indicator` reads the panel's own polynomials, `pulses`
samples f between their nodes, and `jumps` and `kinks` find a time that should be an edge.
"""

from .indicator import (
    CHECK_GRADING,
    LocalError,
    Underlying,
    edge_defects,
    local_error,
    response_time,
    stiff_damping,
)
from .jumps import Clues, find_jump
from .kinks import find_kink, is_continuous
from .pulses import defects_at, sample_pulses, with_pulses
from .zoom import Bracket, zoom_in
