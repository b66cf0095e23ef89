"""Where the parts of a state lie in the flat vector."""

import chex
import numpy as np
from problems import close

from jaxfrac._support.layout import Layout

STATE = {"b": np.array([1 + 2j, 3 + 4j]), "a": np.array([[5.0, 6]])}


def test_keys_are_sorted_and_real_parts_come_first():
    layout = Layout.of(STATE)
    close(layout.flatten(STATE), [5, 6, 1, 3, 2, 4])
    chex.assert_trees_all_equal(layout.unflatten(np.array([5.0, 6, 1, 3, 2, 4, 99])), STATE)


def test_an_order_serves_both_parts_of_a_complex_number():
    orders = {"a": np.array(0.5), "b": np.array([0.7, 0.9])}
    close(Layout.of(STATE).as_real(orders, for_both_parts=True), [0.5, 0.5, 0.7, 0.9, 0.7, 0.9])
