"""The progress bar of a plain solve."""

import time

from jaxfrac._support.progress import progress_bar, report


def test_the_bar_is_drawn_in_each_pass(capsys):
    with progress_bar(True):
        for fraction, panels in (1.0, 8), (0.25, 2), (1.0, 16):
            time.sleep(0.11)  # tqdm draws at most ten times a second
            report(fraction, panels)
    assert "pass 2:  25% of the span" in capsys.readouterr().err
