"""What BDF2, ABM and Trapezoid share: a convolution quadrature on equal steps."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import (
    STEP_ITERATIONS,
    Block,
    Equation,
    Field,
    Initial,
    Trajectory,
    UniformMesh,
    Values,
    blocks,
    evaluate,
    nan_if_failed,
)
from .._fixed_grid import GridMethod, Scheme
from .._shooting import GlobalNewton, Rule
from .._support.arrays import all_finite
from .._support.checks import check_count
from .._support.derivatives import constant
from .._support.status import Status, fail_unless, first_failure, succeeded
from . import march_derivative, marching
from .history import Convolution, prepare

MAX_STEPS = 2**27


class Quadrature(NamedTuple):
    """Weights for a step of 1, with S starting nodes:

    I^order F at node n  =  sum over j < S of start[j, n] F_j  +  sum over j >= S of lag[n - j] F_j
    """

    start: Array
    lag: Array

    def scaled(self, step: Array, order: Array) -> "Quadrature":
        factor = step**order
        return Quadrature(self.start * factor[..., None], self.lag * factor)


class UniformScheme(Scheme):
    """Evaluates node 0, solves the other starting nodes together, and marches over the rest."""

    start: Array  # axes (channels, components, starting nodes, nodes)
    kernel: Convolution | None  # None when every node is a starting node

    @property
    def field(self) -> Field:
        return self.equation.field

    def solve(self, initial: Initial) -> tuple[Trajectory, Array]:
        done = self._first_node(initial)
        status = fail_unless(all_finite(done, initial), Status.NON_FINITE)
        if self.start.shape[-2] > 1:
            block = self._starting_block(initial, done.rates)
            result, status = self._solve_start(block, done, status)
            done = _extend(done, nan_if_failed(status, result))
        if self.kernel is not None:
            rest = self._rest(initial, done.rates, self.kernel)
            done, status = marching.solve(rest, done, status)
        return done, status

    def with_derivative(self, initial: Initial, solved: Trajectory) -> Trajectory:
        def nodes(span: slice) -> Trajectory:
            return jax.tree.map(lambda x: x[..., span], solved)

        count = self.start.shape[-2]
        done = self._first_node(initial)
        if count > 1:
            block = self._starting_block(initial, done.rates)
            done = _extend(done, blocks.with_derivative(block, nodes(slice(1, count))))
        if self.kernel is not None:
            rest = self._rest(initial, done.rates, self.kernel)
            done = _extend(done, march_derivative.with_derivative(rest, nodes(slice(count, None))))
        return done

    def values(self, initial: Initial, solved: Trajectory) -> Array:
        return solved.states[0]

    def diagnosis(self, equation: Equation, values: Values) -> dict[str, Any]:
        """Whether f is not finite at t0, though it is one step later."""
        equation, initial = constant((equation, values.initial))
        times = equation.t0 + jnp.arange(2) * equation.length / (len(self.times) - 1)
        states = equation.initial_states(initial)
        rates = evaluate(equation.field, times, jnp.stack([states, states], axis=-1))
        singular = (jnp.isfinite(rates).all(axis=0) == jnp.array([False, True])).all()
        return {"_singular_start": singular.astype(jnp.int32)}

    def _solve_start(
        self, block: Block, first: Trajectory, status: Array
    ) -> tuple[Trajectory, Array]:
        own_weight = (block.weights if self.kernel is None else self.kernel.near)[..., -1, -1]
        result, outcome = blocks.newton(
            block, first.states[..., 0], own_weight, succeeded(status), STEP_ITERATIONS
        )
        return result, first_failure(status, outcome)

    def _first_node(self, initial: Initial) -> Trajectory:
        # Built from t0 and the initial values alone: f often has an infinite slope here, like
        # sqrt(t) or sqrt(y), and must not see the zero tangent of anything else.
        states = self.equation.initial_states(initial)
        rates = self.equation.field(self.equation.t0, states)
        copies = len(self.slope_response) // len(states)
        return Trajectory(jnp.tile(states, (copies, 1))[..., None], rates[:, None])

    def _known(self, initial: Initial, rates: Array, nodes: slice, columns: int) -> marching.Known:
        """The states at `nodes`, as far as the initial values and the first `rates` give them."""
        offset = self.equation.taylor_terms(self.slope_response[..., :1], initial[:1])
        start = jnp.moveaxis(self.start[:, :, :columns, nodes], 2, 0)
        slopes = self.slope_response[:, :, None, nodes].swapaxes(0, 1)
        profiles = jnp.concatenate(
            [jnp.broadcast_to(slopes, (len(slopes), *start.shape[1:])), start]
        )
        return marching.Known(offset, profiles, [*initial[1:], *rates.T])

    def _starting_block(self, initial: Initial, rates: Array) -> Block:
        nodes = slice(1, self.start.shape[-2])
        times = self.times[nodes]
        weights = self.start[:, :, 1:, nodes].mT
        known = self._known(initial, rates, nodes, 1).total()
        live = jnp.ones(len(times), bool)
        return Block(self.field, times, known, weights, live, causal=len(times) == 1)

    def _rest(self, initial: Initial, rates: Array, kernel: Convolution) -> marching.StepEquations:
        nodes = slice(self.start.shape[-2], None)
        known = self._known(initial, rates, nodes, nodes.start)
        return marching.StepEquations(self.field, self.times[nodes], known, kernel)


def _extend(first: Trajectory, second: Trajectory) -> Trajectory:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), first, second)


@dataclasses.dataclass(frozen=True)
class UniformMethod(GridMethod):
    """A method that is defined by its quadrature on `steps` equal steps."""

    steps: int = 1024

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", check_count("steps", self.steps, MAX_STEPS))

    @abc.abstractmethod
    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        """The weights for integrals of `order`, whose last axis has length 1."""

    def check_rule(self, rule: Rule | None) -> None:
        if isinstance(rule, GlobalNewton):
            raise ValueError(
                f"GlobalNewton works on panels, so not with {self!r}. Pass "
                "method=jaxfrac.Adaptive() or jaxfrac.Collocation()."
            )

    def mesh(self, equation: Equation) -> UniformMesh:
        return UniformMesh(self.steps)

    def discretise(self, equation: Equation) -> Scheme:
        rule = self.scaled_quadrature(equation, equation.integral_orders)
        return self._assemble(UniformScheme, equation, rule)

    def slope_weights(self, equation: Equation, point: Array | int) -> Array:
        start, lag = self.scaled_quadrature(equation, equation.alpha[:, None] - 1)
        lags = point % (self.steps + 1) - np.arange(start.shape[1], self.steps + 1)
        return jnp.concatenate([start[..., point], jnp.where(lags >= 0, lag[:, lags], 0)], axis=-1)

    def refined(self, equation: Equation) -> Self:
        # Four times finer leaves at most 80% of an error that falls as slowly as h^0.17.
        return self._unchecked(steps=4 * self.steps)

    def scaled_quadrature(self, equation: Equation, order: Array) -> Quadrature:
        return self.quadrature(equation, order).scaled(equation.length / self.steps, order)

    def _assemble(
        self, scheme: Callable[..., UniformScheme], equation: Equation, rule: Quadrature
    ) -> Scheme:
        fractions = self.mesh(equation).fractions(equation.alpha.dtype)
        response = equation.slope_response(fractions)
        # ABM has two quadratures for each of the equation's channels.
        response = jnp.tile(response, (len(rule.lag) // len(response), 1, 1))
        shared = equation, equation.times(fractions), response
        rest = self.steps + 1 - rule.start.shape[-2]
        layout = marching.layout_for(rest, equation.components)
        return scheme(*shared, rule.start, prepare(rule.lag, layout) if rest else None)
