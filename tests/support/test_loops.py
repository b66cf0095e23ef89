"""The loops, chunks and branches that a batch shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import close

from jaxfrac._support.fallbacks import fall_back_if
from jaxfrac._support.loops import in_chunks, recompute_if, repeat_while
from jaxfrac._support.slices import store
from jaxfrac._support.stand_ins import own_or_borrowed


@pytest.mark.parametrize("axes", [(0, None, 0), (None, None, 0), (0, None, None), (None, 0, 0)])
def test_storing_in_a_batch(axes):
    given = np.arange(15.0).reshape(3, 5), np.array([3, 0, 1]), -np.arange(6.0).reshape(3, 2)
    stored = jax.vmap(store, axes)(
        *(x if k == 0 else x[0] for x, k in zip(given, axes, strict=True))
    )
    for member, row in enumerate(stored):
        x, start, part = (x[member if k == 0 else 0] for x, k in zip(given, axes, strict=True))
        close(row, [*x[:start], *part, *x[start + 2 :]])


@pytest.mark.parametrize("count", [3, 4, 11])
def test_a_batch_in_chunks_is_the_whole_batch(count):
    chunked = in_chunks(lambda x, shared: {"sum": x["a"] + shared, "shared": shared}, 4)
    result = jax.vmap(chunked, (0, None))({"a": np.arange(count)}, 10)
    assert result["sum"].tolist() == list(range(10, 10 + count))
    assert result["shared"].tolist() == count * [10]


def test_a_member_that_has_finished_keeps_its_state():
    def halvings(x):
        def step(state, _, going):
            x, count = state
            return (x / 2, count + 1), None, x / 2 > 1

        return repeat_while(step, (x, jnp.int32(0)), None, x > 1)[0]

    left, counts = jax.jit(jax.vmap(halvings))(np.array([0.5, 3, 100]))
    close(left, [0.5, 3 / 4, 100 / 128])
    assert counts.tolist() == [0, 2, 7]


def test_a_branch_that_no_member_needs_is_not_run():
    runs = []

    def member(needed, x):
        def compute():
            jax.debug.callback(lambda: runs.append(True))
            return -x

        return recompute_if(needed, compute, x)

    program, x = jax.jit(jax.vmap(member)), np.array([1.0, 2])
    close(program(np.array([False, False]), x), [1, 2])
    jax.effects_barrier()
    assert not runs
    close(program(np.array([False, True]), x), [1, -2])


@pytest.mark.parametrize("lanes", [1, 2])
def test_a_fallback_reaches_just_the_members_that_need_it(lanes):
    def member(needed, x):
        return fall_back_if(needed, lambda _, x: x**2, (x,), -x, lanes)

    needed, x = np.array([0, 1, 0, 1, 1], bool), np.arange(1.0, 6)
    close(jax.jit(jax.vmap(member))(needed, x), np.where(needed, x**2, -x))


def test_an_unsound_member_borrows_the_inputs_of_a_sound_one():
    borrowed = jax.jit(jax.vmap(own_or_borrowed))(np.array([0, 1, 1], bool), np.r_[np.nan, 2, 3])
    close(borrowed, [2, 2, 3])
