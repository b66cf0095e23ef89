"""What steers a mesh: a panel's own error, and the search for a jump or a kink of f in it."""

import jax
import jax.numpy as jnp
import numpy as np
from problems import close, equation_of

from jaxfrac._discretisation import Trajectory
from jaxfrac._local_error import Clues, find_jump, local_error
from jaxfrac._local_error.kinks import find_kink
from jaxfrac._panels import Family, Panel, PanelScheme, Points

NODES = 1 + Family(16, gauss=False).nodes


@jax.jit
def examine(y, rates, stiffness=0.0, jump=np.inf, kink=np.inf):
    """The panel from 1 to 2 of an equation of order 1."""

    def f(t, states):
        return stiffness * states[0] + (t > jump) + jnp.maximum(t - kink, 0)

    scheme = PanelScheme.of(equation_of(f, 1, end=4.0), Points(16, gauss=False))
    panel, one = Panel(*jnp.array([0.0, 1, 1])), jnp.ones(1)
    solved = Trajectory(y[None, None], rates[None])
    local = local_error(scheme, panel, solved, one, (one, 0 * one), one)
    clues = scheme, Clues(panel, one[None], local, 1e-10 * one), jnp.bool(True)
    return local, find_jump(*clues), find_kink(*clues)


def test_the_error_is_the_tail_of_the_legendre_series():
    series = np.polynomial.Legendre([1, 0.5, *np.zeros(12), 2e-7, -1e-7], domain=(1, 2))
    close(examine(series(NODES), 0 * NODES)[0].error, 3e-7, rtol=1e-6)


def test_the_response_time_is_that_of_the_equation_up_to_the_span():
    close(examine(0 * NODES, 0 * NODES, stiffness=-250.0)[0].memory, 1 / 250, rtol=1e-14)
    close(examine(0 * NODES, 0 * NODES, stiffness=0.01)[0].memory, 4)


def test_a_jump_before_the_first_node_shows_at_the_edge():
    assert NODES[0] > 1.002
    local, jump, _ = examine(NODES, 1 + 0 * NODES, jump=1.002)
    assert local.error >= 0.002
    assert jump == 1.002


def test_a_kink_is_found_and_is_no_jump():
    _, jump, kink = examine(NODES, 0 * NODES, kink=1.3137)
    assert np.isnan(jump)
    close(kink, 1.3137, atol=1e-10)
