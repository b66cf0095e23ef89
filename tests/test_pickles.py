"""Pickles written by release 0.1.0 open whole. data/write_pickles.py made them."""

import pathlib
import pickle

import jax
import numpy as np
import pytest
from problems import close

import jaxfrac as jf

RELEASED = pathlib.Path(__file__).parent / "data" / "0.1.0"


def load(name):
    return pickle.loads((RELEASED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["initial", "initial_panels", "boundary", "terminal"])
def test_one_solution(name):
    sol = load(name).check()
    close(sol(0.3), 1.6 if name == "terminal" else 1.09, atol=1e-12)
    assert "succeeded" in sol.message
    assert sol.panels is None
    assert getattr(sol, "unknowns", None) is None
    close(sol.integral(1), 2 if name == "terminal" else 4 / 3, atol=3e-3)
    with pytest.raises(ValueError, match="Solve the problem again"):
        sol.derivative(1)
    assert "status: SUCCESS" in repr(sol)


@pytest.mark.parametrize("name", ["initial_batch", "boundary_batch"])
def test_a_batch(name):
    sols = load(name)
    close(sols(0.3)[::2], [1.09, 3.09], atol=1e-12)
    close(sols[2](0.3), 3.09, atol=1e-12)
    assert sols.message.startswith("2 of 3 solves succeeded.")
    assert "2 SUCCESS, 1 INVALID_INPUT" in repr(sols)


@pytest.mark.parametrize(
    ("name", "status"), [("initial_failed", "NON_FINITE"), ("boundary_failed", "MAX_SHOTS")]
)
def test_a_failure(name, status):
    sol = load(name)
    assert status in repr(sol)
    assert np.isnan(sol(0.3)) == (status == "NON_FINITE")
    with pytest.raises(jf.ConvergenceError) as raised:
        sol.check()
    assert str(raised.value) == sol.message


def test_the_result_of_find_solutions():
    sols = load("found").check()
    close(sols[sols.success][0](0.3), 1.09, atol=1e-12)
    assert sols.message.startswith("Solutions found: 1, in 2 slots.")
    assert "1 SUCCESS, 1 NO_SOLUTION" in repr(sols)


def test_methods_rules_conditions_and_statuses():
    methods = [jf.BDF2(12), jf.Trapezoid(8), jf.ABM(10, 2), jf.Collocation(2, 4, 1, 0.25)]
    assert load("settings") == [*methods, jf.Secant(), jf.Newton()]
    conditions = [jf.Dirichlet(1.0), jf.Neumann(2.0), jf.Robin(1.0, 2.0, 3.0)]
    assert jax.tree.flatten(load("conditions")) == jax.tree.flatten(conditions)
    assert all(status is jf.Status(number) for number, status in enumerate(load("statuses")))


def test_functions_and_classes():
    assert all(value is getattr(jf, name) for name, value in load("public_names").items())
