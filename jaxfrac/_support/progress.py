"""A progress bar for a plain solve, which the running program moves."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array
from tqdm.auto import tqdm

_FORMAT = "{desc}: {percentage:3.0f}% of the span|{bar}| [{elapsed}{postfix}]"


class _Bar:
    """A solve crosses the span several times. Each pass starts the bar again."""

    def __init__(self) -> None:
        self.line = tqdm(total=1.0, desc="compiling", bar_format=_FORMAT, miniters=0)
        self.passes = 0
        self.panels = float("inf")

    def move(self, fraction: float, panels: int) -> None:
        if panels < self.panels:
            self.passes += 1
            self.line.last_print_n = 0  # tqdm draws only once it is past its last drawing
        self.panels = panels
        self.line.set_description_str(f"pass {self.passes}", refresh=False)
        self.line.set_postfix_str(f"{panels} panels", refresh=False)
        self.line.n = min(fraction, 1.0)
        self.line.update(0)


# The program calls back on a thread of its own, so a context variable would not reach it.
_OPEN: list[_Bar] = []


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[None]:
    if not shown:
        yield
        return
    _OPEN.append(bar := _Bar())
    try:
        yield
        jax.effects_barrier()
    finally:
        _OPEN.remove(bar)
        bar.line.close()


def report(fraction: Array, panels: Array) -> None:
    jax.debug.callback(_move, fraction, panels)


def _move(fraction: Any, panels: Any) -> None:
    for bar in _OPEN[-1:]:
        bar.move(float(fraction), int(panels))
