"""The derivative of a march, from its linearised equations.

With J = df/du at the solution, and the changes a and b that the inputs make to the two right sides,

    du = a + kernel * dF,        dF = b + J du.

That is a march with a linear f. Its transpose is the same march with time reversed.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._discretisation import Trajectory, blocks, evaluate, jacobians
from .._support.arrays import Tree
from .._support.derivatives import directional, implicit
from .history import convolve, march
from .marching import StepEquations

# So few entries of df/du for each step are kept for the whole grid. More are made leaf by leaf.
_MOST_KEPT = 4

# df/du with time last, which both marches then share, or else the times and states for it.
_Point = Array | tuple[Array, Array]


def with_derivative(system: StepEquations, solution: Trajectory) -> Trajectory:
    """The `solution` of `system`, made differentiable in everything that `system` holds.

    The derivative solves the linearised system: one more march, forward in time for `jvp` and
    backward for `grad`. Parameters enter through one evaluation of f over the whole grid.
    """
    return implicit(_tangent, system, solution)


def _tangent(system: StepEquations, solution: Trajectory, d_system: StepEquations) -> Trajectory:
    # One array, because JAX cannot transpose a solve if part of its right side is a constant zero.
    def stack(parts: Trajectory) -> Array:
        return jnp.concatenate([parts.states, parts.rates[None]])

    def split(stacked: Array) -> Trajectory:
        return Trajectory(stacked[:-1], stacked[-1])

    def sides(system: StepEquations, at: Trajectory) -> Array:
        states = system.known.total() + convolve(system.kernel, at.rates)
        return stack(Trajectory(states, evaluate(system.field, system.times, at.states)))

    def linearised(change: Array) -> Array:
        return change - jax.jvp(functools.partial(sides, system), (solution,), (split(change),))[1]

    change = lax.custom_linear_solve(
        linearised,
        directional(lambda moved: sides(moved, solution), system, d_system),
        solve=lambda _, b: stack(_march_linearised(system, solution.states, split(b))),
        transpose_solve=lambda _, b: stack(_march_adjoint(system, solution.states, split(b))),
    )
    return split(change)


@jax.jit  # shooting needs each march for several tangents, and traces it once
def _march_linearised(system: StepEquations, states: Array, right: Trajectory) -> Trajectory:
    def solve_leaf(
        _: None, past: Array, live: Array, inputs: tuple[_Point, Trajectory]
    ) -> tuple[None, Array, Array]:
        point, right = inputs
        change = _linear_solver(system, point, live)(right.states + past, right.rates)
        return None, change.rates, change.states

    inputs = _point(system, states), right
    nothing = right.rates[..., :0], states[..., :0]
    _, rates, states = march(system.kernel, solve_leaf, None, inputs, nothing)
    return Trajectory(states, rates)


@jax.jit
def _march_adjoint(system: StepEquations, states: Array, right: Trajectory) -> Trajectory:
    """The transpose of `_march_linearised`. In reversed time it has the same kernel."""

    def reverse(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x[..., ::-1], tree)

    def solve_leaf(
        _: None, past: Array, live: Array, inputs: tuple[_Point, Trajectory]
    ) -> tuple[None, Array, Array]:
        live, (point, right) = reverse((live, inputs))
        history = reverse(jnp.broadcast_to(past, right.states.shape))
        right = Trajectory(right.states, right.rates + history.sum(axis=0))
        solve = _linear_solver(system, point, live)
        of_states, of_rates = reverse(jax.linear_transpose(solve, *right)(right))
        return None, of_states, of_rates

    inputs = reverse((_point(system, states), right))
    nothing = states[..., :0], right.rates[..., :0]
    _, *adjoint = march(system.kernel, solve_leaf, None, inputs, nothing)
    return Trajectory(*reverse(adjoint))


def _point(system: StepEquations, states: Array) -> _Point:
    channels, components, _ = states.shape
    if channels * components**2 > _MOST_KEPT:
        return system.times, states
    return jnp.moveaxis(jacobians(system.field, system.times, states), 0, -1)


def _linear_solver(
    system: StepEquations, point: _Point, live: Array
) -> Callable[[Array, Array], Trajectory]:
    """For one leaf."""
    if isinstance(point, tuple):
        jacobian = jacobians(system.field, *point)
    else:
        jacobian = jnp.moveaxis(point, -1, 0)
    jacobian = blocks.on_live_steps(live, jacobian)
    return functools.partial(blocks.solve_linearised, system.kernel.near, jacobian, causal=True)
