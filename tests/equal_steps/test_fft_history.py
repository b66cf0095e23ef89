import jax
import numpy as np
import pytest
from problems import close

from jaxfrac._equal_steps.history import convolve, march, prepare
from jaxfrac._equal_steps.levels import plan

# With leaves of at most 2 steps, the second level starts at 39 steps and the third at 685.
TINY_LEAVES = [(n, 2) for n in (*range(1, 10), 22, 23, 37, 38, 39, 40, 41, 683, 684, 685)]
REAL_LEAVES = [(n, 48) for n in (1, 47, 48, 49, 95, 96, 97, 911, 912, 913, 2352, 16416, 16417)]


@pytest.mark.parametrize(("steps", "leaf"), TINY_LEAVES + REAL_LEAVES)
def test_fft_history_equals_the_direct_sum(steps, leaf):
    rng = np.random.default_rng(steps)
    weights, signal = rng.normal(size=(2, 1, steps)), rng.normal(size=(3, steps))
    if leaf == 48:  # the short lags rely on weights that are smooth beyond the first leaf
        first = plan(steps, leaf).leaf
        weights[..., first:] = (np.arange(first, steps) / first) ** np.array([[[-0.9]], [[0.1]]])

    def both(weights, signal):
        kernel = prepare(weights, plan(steps, leaf))

        def add_own_leaf(_, history, live, part):
            return None, part, history + (kernel.near @ part[..., None])[..., 0]

        marched = march(kernel, add_own_leaf, None, signal, (signal[:, :0], np.zeros((2, 3, 0))))[2]
        return marched, convolve(kernel, signal)

    direct = [[np.convolve(w[0], s)[:steps] for s in signal] for w in weights]
    for result in jax.jit(both)(weights, signal):
        close(result, direct, atol=1e-14 * np.sqrt(steps) + 1e-15 * steps**0.75)


def test_gradient_of_the_convolution_is_the_direct_correlation():
    steps = 685
    layout = plan(steps, 2)
    assert len(layout.radices) == 3
    weights, signal, cotangent = np.random.default_rng(0).normal(size=(3, steps))
    gradient = jax.grad(lambda w, s: convolve(prepare(w, layout), s) @ cotangent, (0, 1))
    direct = [np.correlate(cotangent, other, "full")[steps - 1 :] for other in (signal, weights)]
    close(jax.jit(gradient)(weights, signal), direct, atol=1e-12)


def test_every_step_count_has_a_tight_layout():
    for steps in [*range(1, 700), 2319, 2**14, 2**20, 5_384_000, 2**29]:
        layout = plan(steps)
        assert steps <= layout.steps <= max(1.15 * steps, 60)
        assert len(layout.radices) <= np.log(steps) / np.log(8)


def test_rounding_of_late_values_does_not_reach_early_ones():
    signal = np.exp(np.linspace(0, 200, 1000))
    result = jax.jit(lambda s: convolve(prepare(np.ones(1000), plan(1000)), s))(signal)
    close(result, np.cumsum(signal), rtol=1e-13)
