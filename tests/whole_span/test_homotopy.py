"""The order in which easier problems are tried."""

import jax
import jax.numpy as jnp
import numpy as np
from problems import close

from jaxfrac._whole_span.homotopy import Homotopy

after = jax.jit(Homotopy.after)


def followed(converges):
    """The homotopy where it ends, and all that were solved, if `converges(homotopy, those)`."""
    homotopy, solved = Homotopy.first(jnp.ones(())), []
    for _ in range(96):
        has_converged = np.bool_(converges(homotopy, solved))
        solved += [homotopy] * int(has_converged)
        if homotopy.is_lost or (has_converged and homotopy.has_arrived):
            return homotopy, solved
        homotopy = after(homotopy, has_converged, has_converged)
    raise AssertionError("It did not end.")


def test_strides_shrink_to_what_newtons_method_can_cross():
    def converges(homotopy, solved):
        return homotopy.strides.factor <= (2 * solved[-1].strides.factor if solved else 0.01)

    homotopy, solved = followed(converges)
    assert homotopy.has_arrived
    assert not homotopy.is_relaxing
    assert len(solved) < 20
    close(homotopy.weakening(0)[:2], [1, 0])


def test_relaxation_takes_over_at_a_fold_and_ends_at_the_problem_itself():
    homotopy, solved = followed(lambda x, _: x.is_relaxing or x.strides.factor < 0.5)
    weakened = [x.strides.factor for x in solved if not x.is_relaxing]
    assert 0.47 < weakened[-1] < 0.5
    close(solved[len(weakened)].weakening(0)[:2], [1, 29], rtol=1e-12)
    close(homotopy.weakening(0)[:2], [1, 0])


def test_it_is_lost_if_nothing_converges():
    assert followed(lambda *_: False)[0].is_lost
