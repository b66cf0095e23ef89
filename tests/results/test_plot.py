import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import close, paper

import jaxfrac as jf


@pytest.fixture(scope="module")
def sols():
    yield jax.vmap(lambda b1: paper(b1=b1, method=jf.BDF2(20)))(np.array([1, np.nan, 2]))
    plt.close("all")


@pytest.mark.slow
def test_a_batch_is_drawn_without_its_failures(sols):
    ax = plt.subplots()[1]
    assert jf.plot.solution(sols, ax, label="batch", lw=3) is ax
    close([line.get_ydata() for line in ax.lines], sols.y[::2])
    assert [text.get_text() for text in ax.get_legend().texts] == ["batch"]


def test_residuals_stop_at_the_last_shot(sols):
    ax = jf.plot.residuals({"one": sols[0], "other": sols[2]})
    assert [len(line.get_xdata()) for line in ax.lines] == sols.shots[::2].tolist()
    close(ax.lines[0].get_ydata()[:3], np.abs(sols.residuals[0, :3]))


def test_the_shooting_map_marks_the_roots(sols):
    _, curve, roots = jf.plot.shooting_map(lambda x: x**2, (-1, 1), sols, samples=5).lines
    close(curve.get_ydata(), [1, 0.25, 0, 0.25, 1])
    close(roots.get_xdata(), sols.dy0[::2])


def test_a_colour_by_its_short_name_holds_for_both_parts_of_a_complex_solution():
    sol = jf.solve_ivp(lambda t, y: 1j, 1, (0, 1), 0j, method=jf.Trapezoid(1))
    assert [line.get_color() for line in jf.plot.solution(sol, c="k").lines] == ["k", "k"]
    plt.close("all")
