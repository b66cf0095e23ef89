"""Newton's loop and its rules, on arctan(y) = 0, where a full step from |y| > 1.4 diverges."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

import jaxfrac as jf
from jaxfrac._shooting import Record
from jaxfrac._whole_span import InOneTurn, Iterate, Limits, Step, Verdict, newton
from jaxfrac._whole_span.damping import Predicted, Quartering, Tried

ROOT = 2.0


def iterate(y):
    """The record logs the free value, so that is y too."""
    return Iterate(y[None], y[None, None, None], (y[None, None, None],))


class Arctan:
    def residual(self, x):
        return iterate(jnp.arctan(x.free[0] - ROOT))


jax.tree_util.register_static(Arctan)


class Exact(InOneTurn):
    """Its merit is the length of the step that a residual calls for."""

    def step(self, at, residual, aim, wanted):
        change = residual.times(-1 - (at.x.free[0] - ROOT) ** 2)
        merit = self.merit(at, residual, jnp.ones(1))
        return Step(change, jnp.ones(1), merit, 0 * merit)

    def merit(self, at, residual, sizes):
        return abs(residual.free[0]) * (1 + (at.x.free[0] - ROOT) ** 2)


@functools.partial(jax.jit, static_argnums=1)
def solved(starts, steps=20):
    def one(y):
        limits = Limits(jnp.array(1e-13), steps)
        record = Record.empty(y[None], 20)
        found = newton(Arctan(), Exact(), iterate(y), limits, record, jnp.bool(True))
        return found.at.x.free[0], found.status, found.record.guesses[:, 0]

    return jax.vmap(one)(starts)


def by_hand(y, steps):
    """The start of each step, if it is quartered until the residual falls."""
    for _ in range(steps):
        yield ROOT + y
        step = -np.arctan(y) * (1 + y**2)
        while abs(np.arctan(y + step)) >= abs(np.arctan(y)):
            step /= 4
        y += step


def test_each_member_takes_its_own_damped_steps_and_a_failure_says_why():
    y, status, logged = solved(ROOT + jnp.array([1.0, 10.0, 1e4, jnp.nan]))
    assert status.tolist() == [0, 0, jf.Status.STALLED, jf.Status.NON_FINITE]
    close(y[:3], [ROOT, ROOT, ROOT + 1e4], atol=1e-13)
    close(logged[0, :4], list(by_hand(1.0, 4)), atol=1e-12)
    close(logged[1, :4], list(by_hand(10.0, 4)), atol=1e-12)


def test_it_stops_at_the_limit_on_steps():
    y, status, _ = solved(jnp.array([ROOT + 1]), 2)
    assert status[0] == jf.Status.MAX_SHOTS
    close(y[0], list(by_hand(1.0, 3))[-1], atol=1e-13)


@pytest.mark.parametrize("damping", [1.0, 0.5, 0.05])
def test_the_predicted_damping_is_the_least_of_a_parabola(damping):
    """m(l) = 3 (1 - l) + 7.5 l^2 is least at l = 0.2, and below 3 (1 - l / 4) up to l = 0.3."""
    unpredicted = 7.5 * damping**2
    tried = Tried(*jnp.array([damping, 3 * (1 - damping) + unpredicted, 3, unpredicted / 3**2]))
    accepted = Predicted().accepts(tried)
    assert accepted == (damping < 0.3)
    close(Predicted().following(tried, accepted), 0.2, rtol=1e-14)


@pytest.mark.parametrize("rule", [Quartering(), Predicted()])
def test_a_trial_that_is_not_finite_is_shortened(rule):
    tried = Tried(*jnp.array([1, np.nan, 1, np.nan]))
    assert not rule.accepts(tried)
    assert 0 < rule.following(tried, jnp.bool(False)) <= 1 / 4


@pytest.mark.parametrize(
    ("error", "allowed", "is_accurate"),
    [(1, 1, True), (0, 0, True), (1.01, 1, False), (np.nan, 1, False), (np.inf, np.inf, False)],
)
def test_one_component_decides_the_verdict(error, allowed, is_accurate):
    verdict = Verdict(jnp.array([0.5, error]), jnp.array([1.0, allowed]))
    assert verdict.is_accurate == is_accurate
