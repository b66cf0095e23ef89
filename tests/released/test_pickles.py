"""Pickles written by each release open whole. data/write_pickles.py made them."""

import operator
import pathlib
import pickle

import jax
import numpy as np
import pytest
from problems import close
from scipy.special import erf

import jaxfrac as jf

each_release = pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
since_the_second = pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])


def load(name, release="0.3.0"):
    path = pathlib.Path(__file__).parents[1] / "data" / release / f"{name}.pickle"
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize("name", ["initial", "initial_panels", "boundary", "terminal"])
@each_release
def test_one_solution(name, release):
    sol = load(name, release).check()
    close(sol(0.3), 1.6 if name == "terminal" else 1.09, atol=1e-12)
    assert "succeeded" in sol.message
    assert sol.panels is None
    assert getattr(sol, "unknowns", None) is None
    close(sol.integral(1), 2 if name == "terminal" else 4 / 3, atol=3e-3)
    if release == "0.1.0":
        with pytest.raises(ValueError, match="Solve the problem again"):
            sol.derivative(1)
    else:
        close(sol.derivative(1), 2, atol=1e-12)
    assert "status: SUCCESS" in repr(sol)


@pytest.mark.parametrize("name", ["initial_batch", "boundary_batch"])
@each_release
def test_a_batch(name, release):
    sols = load(name, release)
    close(sols(0.3)[::2], [1.09, 3.09], atol=1e-12)
    close(sols[2](0.3), 3.09, atol=1e-12)
    assert sols.message.startswith("2 of 3 solves succeeded.")
    assert "2 SUCCESS, 1 INVALID_INPUT" in repr(sols)


@pytest.mark.parametrize(
    ("name", "status"), [("initial_failed", "NON_FINITE"), ("boundary_failed", "MAX_SHOTS")]
)
@each_release
def test_a_failure(name, status, release):
    sol = load(name, release)
    assert status in repr(sol)
    assert np.isnan(sol(0.3)) == (status == "NON_FINITE")
    with pytest.raises(jf.ConvergenceError) as raised:
        sol.check()
    assert str(raised.value) == sol.message


@each_release
def test_the_result_of_find_solutions(release):
    sols = load("found", release).check()
    close(sols[sols.success][0](0.3), 1.09, atol=1e-12)
    assert sols.message.startswith("Solutions found: 1, in 2 slots.")
    assert "1 SUCCESS, 1 NO_SOLUTION" in repr(sols)


@each_release
def test_methods_rules_conditions_and_statuses(release):
    methods = [jf.BDF2(12), jf.Trapezoid(8), jf.ABM(10, 2), jf.Collocation(2, 4, 1, 0.25)]
    assert load("settings", release) == [*methods, jf.Secant(), jf.Newton()]
    conditions = [jf.Dirichlet(1.0), jf.Neumann(2.0), jf.Robin(1.0, 2.0, 3.0)]
    assert jax.tree.flatten(load("conditions", release)) == jax.tree.flatten(conditions)
    assert all(
        status is jf.Status(number) for number, status in enumerate(load("statuses", release))
    )


@each_release
def test_functions_and_classes(release):
    assert all(value is getattr(jf, name) for name, value in load("public_names", release).items())


@pytest.mark.parametrize(
    "name",
    [
        *("initial_adaptive", "boundary_adaptive", "boundary_global", "boundary_global_panels"),
        *("unknown", "third_order"),
    ],
)
@since_the_second
def test_the_kinds_of_solution_that_the_second_release_added(name, release):
    sol = load(name, release).check()
    close([sol(0.3), sol.derivative(1), sol.integral(1)], [1.09, 2, 4 / 3], atol=1e-10)
    close(sol.y, 1 + sol.t**2, atol=1e-10)
    assert "status: SUCCESS" in repr(sol)
    if name == "unknown":
        close(sol.unknowns, 2, atol=1e-10)
    if name == "initial_adaptive":
        assert (sol.panels, sol.error < 1e-9) == (8, True)


@pytest.mark.parametrize("name", ["structured", "structured_adaptive"])
@since_the_second
def test_a_structured_state(name, release):
    value = load(name, release).check()(0.3)
    close([value["a"], value["b"]], [1.09, 1.09j], atol=1e-10)


@since_the_second
def test_a_batch_and_a_failure_of_adaptive(release):
    sols = load("adaptive_batch", release)
    close(sols(0.3)[::2], [1.09, 3.09], atol=1e-10)
    assert "2 SUCCESS, 1 INVALID_INPUT" in repr(sols)
    assert "NaN or infinite" in load("adaptive_failed", release).message


@since_the_second
def test_the_newer_settings_and_a_comparison(release):
    methods = [jf.Adaptive(), jf.Adaptive(1e-6, 1e-9, 50, (0.25, 0.5))]
    assert load("newer_settings", release) == [
        *methods,
        jf.GlobalNewton(),
        jf.Conditions(operator.call),
    ]
    assert "| Secant | 0 |" in str(load("comparison", release))


@pytest.mark.parametrize(
    ("name", "t", "expected"),
    [
        ("boundary_spectral", 0.3, 1.09),
        ("riemann_liouville", 0.3, 4 * np.sqrt(0.3 / np.pi)),
        ("hilfer", 0.3, 4 * np.sqrt(0.3 / np.pi)),
        ("variable_order", 0.3, 4 * np.sqrt(0.3 / np.pi)),
        ("hadamard", 1.3, 4 * np.sqrt(np.log(1.3) / np.pi)),
        ("with_respect_to", 0.3, 4 * np.sqrt(np.expm1(0.3) / np.pi)),
        ("tempered", 0.3, 2 * erf(np.sqrt(0.3))),
    ],
)
def test_the_kinds_of_solution_that_the_third_release_added(name, t, expected):
    sol = load(name).check()
    close(sol(t), expected, atol=1e-8)
    close(sol.derivative(t, 2 if name == "boundary_spectral" else 0.5), 2, atol=1e-6)


def test_a_solution_with_events():
    sol = load("events").check()
    close([*sol.event_times, sol(0.5), sol.events], [0.375, 0.75, 0.25, 2], atol=1e-10)
    assert sol.event_indices.tolist() == [0, 0]


def test_a_solution_that_an_event_ended():
    sol = load("ended_by_event").check()
    close([*sol.event_times, sol.t[-1], sol(0.25)], [0.375, 0.375, 0.5], atol=1e-10)
    assert np.isnan(sol(0.5))


def test_a_failure_of_spectral():
    sol = load("spectral_failed")
    assert sol.status == jf.Status.UNRESOLVED
    assert "Adaptive" in sol.message
    close(sol(1), 1.4, atol=sol.error)


def test_the_newest_settings():
    expected = [
        *(jf.Spectral(1e-6, 1e-9, 8), jf.Adaptive(resolution=0.01), jf.Event(operator.sub, 1)),
        *(jf.Caputo(), jf.RiemannLiouville(), jf.Hilfer(0.25), jf.Tempered(2.0), jf.Hadamard()),
        jf.WithRespectTo(operator.pos),
    ]
    assert jax.tree.flatten(load("newest_settings")) == jax.tree.flatten(expected)
