"""The two meshes of a solve, as fractions of the span, and their tables. A batch shares them.

Both have `panels` equal panels, of which the first is cut ever more steeply toward t0. The fine one
has a higher degree and further cuts, so it holds every function of the coarse one.
"""

import dataclasses
import functools
import math

import numpy as np

from ..._panels import Family

# Cut k lies exp(-k (_FIRST_STEP + k * steepening)) of a panel from t0. The deeper a panel lies,
# the less of the solution's change it holds, and the fewer digits it needs.
_FIRST_STEP = 1.05
# For 4 panels: the cuts and their steepening, where F is smooth and where it has any powers of t.
_SMOOTH = 7, 0.105
_ROUGH = 14, 0.06
_MOST_CUTS = 32
# The first panel's error can fall as slowly as its width^0.1, and the fine mesh must lose a third.
_DEEPER = 64
# All breaks together get at most so many cuts, on the usual panels. A few are often jumps, which
# need as many as t0. Many are often the kinks of a table, which need few.
_CUTS_FOR_BREAKS = 64


@dataclasses.dataclass(frozen=True)
class Level:
    """Panels of Gauss-Radau points, whose weights are right to about exp(-nats)."""

    edges: tuple[float, ...]
    degree: int
    nats: float

    @property
    def family(self) -> Family:
        return Family(self.degree, gauss=False)

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    def places(self, x: np.ndarray) -> np.ndarray:
        """The fractions of the span at the places `x` of each panel, with axes (panel, place)."""
        return np.array(self.edges[:-1])[:, None] + self.widths[:, None] * x


def usual_panels(dtype: np.dtype) -> int:
    return 4 if dtype == np.float64 else 8


@functools.cache
def levels(panels: int, smooth: bool, dtype: np.dtype) -> tuple[Level, ...]:
    """The coarse mesh and the fine one."""
    degrees, nats = ((12, 16), (20, 26)) if dtype == np.float64 else ((6, 8), (9, 12))
    fine = graded_cuts(panels, smooth, dtype)
    edges = [
        np.r_[0, graded, 1 : panels + 1] / panels
        for graded in (fine[fine >= _DEEPER * fine[0]], fine)
    ]
    # For low orders, and for tolerances near rounding.
    more = 4 * (not smooth) + 4 * (panels > usual_panels(dtype))
    return tuple(
        Level(tuple(x.tolist()), p, n + more) for x, p, n in zip(edges, degrees, nats, strict=True)
    )


def graded_cuts(panels: int, smooth: bool, dtype: np.dtype, most: int = _MOST_CUTS) -> np.ndarray:
    """Of one panel toward its left edge. More `panels` make the grading milder and deeper."""
    cuts, steepening = _SMOOTH if smooth else _ROUGH
    finer = max(panels / usual_panels(dtype), 1)
    # float32 has half the digits to resolve, and one panel of high degree could use them all up.
    share = 1 if dtype == np.float64 else 2 / 3
    count = min(math.ceil(share * cuts * finer**0.5), _MOST_CUTS)
    k = np.arange(min(count, most), 0, -1)
    # Fewer cuts than that must each go further.
    fewer = count / max(len(k), 1)
    steps = _FIRST_STEP / finer**0.3 * fewer**0.3 + k * steepening / finer**0.5 * fewer
    return np.exp(-k * steps)


def cuts_after_breaks(breaks: int, panels: int, smooth: bool, dtype: np.dtype) -> np.ndarray:
    """For each of so many `breaks`."""
    in_all = _CUTS_FOR_BREAKS * panels // usual_panels(dtype)
    return graded_cuts(panels, smooth, dtype, in_all // breaks)


@functools.lru_cache(maxsize=16)
def embedding(coarse: Level, fine: Level) -> np.ndarray:
    """From values at the coarse nodes to those of the same polynomials at the fine ones."""
    matrix = np.zeros((coarse.count, coarse.degree, fine.count, fine.degree))
    for k, places in enumerate(fine.places(fine.family.nodes)):
        parent = max(k - (fine.count - coarse.count), 0)
        x = (places - coarse.edges[parent]) / coarse.widths[parent]
        matrix[parent, :, k] = coarse.family.interpolation(x).T
    return matrix.reshape(coarse.count * coarse.degree, -1)
