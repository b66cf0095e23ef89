"""What the estimate reads between the nodes, and how stiffness lessens a defect's effect."""

import jax
import jax.numpy as jnp
import numpy as np
from problems import close, equation_of

from jaxfrac._panels import Points
from jaxfrac._terms import span_problem
from jaxfrac._whole_span import MeshEquations
from jaxfrac._whole_span.meshes import MovingMesh
from jaxfrac._whole_span.misfit import Misfit
from jaxfrac._whole_span.stiffness import Stiffness, slopes_of_rates

MESH = MovingMesh(jnp.array([0, 0.25, 1]), Points(4, gauss=True), smooth=True)


@jax.jit
def measures(rate, offset):
    """Of y = 0, shifted by `offset` on the last panel, for y'' = rate y + a pulse of area 0.04."""

    def f(t, arguments):
        return rate * arguments[0] + 1.0 * (abs(t - 1.25) < 0.02)

    zeros = jnp.zeros(1)
    problem = span_problem(equation_of(f, 2.0, 2.0, smooth=True), (zeros, zeros))
    equations = MeshEquations.of(problem, MESH)
    x = equations.consistent(zeros[:0], None)
    x = x.with_term(0, x.y.at[:, 1].add(offset))
    stiffness = Stiffness.of(equations, slopes_of_rates(equations, x), jnp.ones(1))
    misfit = Misfit.of(equations, x, 3000)
    effect = misfit.sampled_defects(equations).effect(equations, stiffness)
    return misfit.between_nodes(problem.leading_power)[0], effect[0], stiffness


def test_a_pulse_between_the_nodes_counts_with_its_area_times_the_span():
    close(measures(0.0, 0.0)[1], [0, 0.04 * 2], rtol=0.02)


def test_a_stiff_equation_forgets_it_within_its_response_time():
    close(measures(-100.0, 0.0)[1], [0, 0.04 / 10], rtol=0.02)
    close(measures(-1e6, 0.0)[1], [0, 1e-6], rtol=1e-12)


def test_polynomials_that_do_not_meet():
    close(measures(0.0, 0.3)[0], [0, 0.15], atol=1e-15)


def test_only_a_positive_slope_is_growth():
    decaying, growing = (measures(rate, 0.0)[2] for rate in (-100.0, 100.0))
    close(np.exp([decaying.log_rate, growing.log_growth, growing.log_bound]), 20, rtol=1e-12)
    close([decaying.log_growth, decaying.log_bound], 0)


def test_what_a_stiff_component_passes_on_to_another_is_not_damped():
    @jax.jit
    def restoring(share):
        def f(t, arguments):
            return 1e6 * arguments[0, 0] * jnp.array([-1, share])

        zeros = jnp.zeros(2)
        problem = span_problem(equation_of(f, 1.0, components=2), (zeros, zeros))
        equations = MeshEquations.of(problem, MESH)
        slopes = slopes_of_rates(equations, equations.consistent(zeros[:0], None))
        return Stiffness.of(equations, slopes, jnp.ones(2)).restoring[0]

    close(restoring(0.0), 1e6, rtol=1e-12)
    close(restoring(0.5), 2, rtol=1e-5)
