"""Solve a few coupled steps together:  F = f(t, u),  u = known + W F.

One implicit step, BDF2's starting steps, a leaf of the history and a collocation panel are all
such blocks. In the index strings, i and j are steps, a and b components, and c is a channel.

`iterate` and `newton` serve the fixed grids, where a step cannot be narrowed. An adaptive march
narrows it instead of damping, and has `_panels/panel_solve.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._support import linalg, loops
from .._support.arrays import einsum, epsilon, select
from .._support.derivatives import directional, implicit
from .._support.loops import any_member, repeat_while
from .._support.sharding import varying
from .._support.status import Status, code, fail_unless, succeeded
from .equation import Field, Trajectory, evaluate, jacobians

# Fixed-point iteration gives way to Newton when a sweep shrinks the change by less than this.
_SLOWEST_CONTRACTION = 0.2
STEP_ITERATIONS = 100  # of Newton, where nothing is left to fall back on


class Block(eqx.Module):
    """The equations of one block.

    Attributes:
        known: all of u that does not depend on this block's rates.
        weights: W, with axes (c, a or 1, i, j).
        live: False on padding steps, whose rates are zero.
        causal: W is lower triangular.
    """

    field: Field
    times: Array
    known: Array
    weights: Array
    live: Array
    causal: bool = eqx.field(static=True)

    def rates(self, states: Array) -> Array:
        return jnp.where(self.live, evaluate(self.field, self.times, states), 0)

    def states(self, rates: Array) -> Array:
        return self.known + integrate(self.weights, rates)

    def jacobian(self, states: Array) -> Array:
        return on_live_steps(self.live, jacobians(self.field, self.times, states))

    def solve_linearised(self, jacobian: Array, shift: Array, source: Array) -> Trajectory:
        return solve_linearised(self.weights, jacobian, shift, source, self.causal)

    def response(self, states: Array, shift: Array, source: Array) -> Trajectory:
        """`solve_linearised` about these `states`."""
        return self.solve_linearised(self.jacobian(states), shift, source)


def on_live_steps(live: Array, jacobian: Array) -> Array:
    return jnp.where(live[:, None, None, None], jacobian, 0)


def solve_linearised(
    weights: Array, jacobian: Array, shift: Array, source: Array, causal: bool
) -> Trajectory:
    """Solve  dF = source + J du,  du = shift + W dF."""
    right = source.T + einsum("iacb,cbi->ia", jacobian, shift)
    change = (_solve_causal if causal else _solve_dense)(jacobian, weights, right).T
    return Trajectory(shift + integrate(weights, change), change)


def integrate(weights: Array, rates: Array) -> Array:
    """W F, for weights with axes (c, a or 1, i, j)."""
    if weights.shape[1] == 1:
        return einsum("aj,cij->aci", rates, weights[:, 0]).swapaxes(0, 1)
    return einsum("aj,caij->aci", rates, weights).swapaxes(0, 1)


def _coupling(jacobian: Array, weights: Array) -> Array:
    """J W as a square matrix over (step, component)."""
    product = (jacobian[:, :, :, None, :] * weights.transpose(2, 0, 3, 1)[:, None]).sum(axis=2)
    return product.reshape(2 * (len(jacobian) * jacobian.shape[1],))


def _step_matrices(jacobian: Array, own_weight: Array) -> Array:
    """I - J w for each step, where w, whose last axes are (c, b or 1), weighs its own rate."""
    return jnp.eye(jacobian.shape[1], dtype=jacobian.dtype) - (jacobian * own_weight).sum(axis=2)


def _solve_dense(jacobian: Array, weights: Array, right: Array) -> Array:
    matrix = jnp.eye(right.size, dtype=right.dtype) - _coupling(jacobian, weights)
    return linalg.solve(matrix, right.ravel()).reshape(right.shape)


def _solve_causal(jacobian: Array, weights: Array, right: Array) -> Array:
    """Divide each step by its own matrix, which leaves a system with a unit diagonal."""
    own = _step_matrices(jacobian, weights[..., 0, 0])
    if len(right) == 1:
        return linalg.solve(own[0], right[0])[None]
    identity = jnp.eye(right.shape[1], dtype=right.dtype)
    inverse = jax.vmap(linalg.solve, (0, None))(own, identity)
    scaled = einsum("iad,idcb->iacb", inverse, jacobian), einsum("iad,id->ia", inverse, right)
    return linalg.by_platform(weights, *scaled, cpu=_substitute, other=_solve_triangular)


def _solve_triangular(weights: Array, jacobian: Array, right: Array) -> Array:
    """One library call and no loop, which is what a GPU needs."""
    matrix = -_coupling(jacobian, jnp.tril(weights, -1))
    change = solve_triangular(matrix, right.ravel(), lower=True, unit_diagonal=True)
    return change.reshape(right.shape)


def _substitute(weights: Array, jacobian: Array, right: Array) -> Array:
    """Forward substitution, which never forms the matrix. On a CPU loop trips are cheap."""

    def step(history: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        i, column, jacobian, right = inputs
        change = right + (jacobian * lax.dynamic_index_in_dim(history, i, -1, False)).sum((1, 2))
        return history + column * change[:, None], change

    history = jnp.zeros((*jacobian.shape[2:], len(right)), right.dtype)
    inputs = jnp.arange(len(right)), jnp.moveaxis(weights, -1, 0), jacobian, right
    return loops.scan(step, history, inputs)[1]


class _Sweep(NamedTuple):
    """`excess` sums by how much the next sweep could move the states beyond their rounding."""

    iterate: Trajectory
    excess: Array
    going: Array


def iterate(
    block: Block, product: Callable[[Array], Array], guess: Array, wanted: Array
) -> tuple[Trajectory, Array]:
    """Fixed-point iteration from guessed states. Returns the result and whether it converged.

    It needs no Jacobian and cannot land on a spurious root, so it is always tried first.
    `product(rates)` is W F, by the fastest way that the caller knows.
    """
    tolerance = 4 * epsilon(guess)
    # This bounds how far a change of each rate moves the states, which saves the last product.
    reach = einsum("i,caij->caj", np.ones(len(block.times), guess.dtype), abs(block.weights))

    @functools.partial(jax.jit, inline=True)  # traced once for its two uses
    def sweep(last: _Sweep) -> _Sweep:
        old = last.iterate
        states = jnp.where(last.going, block.known + product(old.rates), old.states)
        # Without the barrier XLA evaluates f twice, once for each use of the rates.
        rates = lax.optimization_barrier(jnp.where(last.going, block.rates(states), old.rates))
        rounding = tolerance * (2 * abs(states) + abs(states - block.known))
        excess = reach * abs(rates - old.rates) - rounding
        excess = jnp.maximum(excess.sum(axis=-1), 0).sum()
        goes_on = last.going & (excess > 0) & (excess < _SLOWEST_CONTRACTION * last.excess)
        return _Sweep(
            Trajectory(states, rates), jnp.where(last.going, excess, last.excess), goes_on
        )

    first = Trajectory(guess, jnp.where(wanted, block.rates(guess), jnp.nan))
    start = varying(_Sweep(first, jnp.full((), jnp.inf, guess.dtype), wanted))
    # A GPU's host waits at each test of a loop, and one sweep is always needed.
    start = linalg.by_platform(start, cpu=lambda state: state, other=sweep)
    end = loops.while_loop(lambda state: any_member(state.going), sweep, start)
    return end.iterate, end.excess == 0


class _Progress(NamedTuple):
    defect: Array  # how far the last accepted iterate is from solving the equations
    step_size: Array  # of the full Newton step from it
    damping: Array
    iteration: Array
    status: Array


class _FullStep(NamedTuple):
    """From the states that were last `accepted`, Newton's step leads to `aim`."""

    accepted: Array
    aim: Trajectory


def newton(
    block: Block, previous: Array, own_weight: Array, wanted: Array, max_iterations: int
) -> tuple[Trajectory, Array]:
    """Damped Newton iteration. Returns the result and its status.

    A step that does not lower the defect |known + W f(u) - u| is cut to a quarter, and tried again.
    It starts from the `previous` states, before the block: on a stiff problem any extrapolation
    of the rates lands far away. `own_weight` is the w for which `_is_spurious` tests I - J w.
    """
    eps = epsilon(previous)

    def advance(
        last: _Progress, full: _FullStep, going: Array
    ) -> tuple[_Progress, _FullStep, Array]:
        trial = full.aim.states + (1 - last.damping) * (full.accepted - full.aim.states)
        rates = block.rates(trial)
        jacobian = block.jacobian(trial)
        # An infinite slope, as of sqrt(y) at 0, would pin the iterate where it is.
        has_slope = jnp.isfinite(jacobian).all()
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        mismatch = block.states(rates) - trial
        step = block.solve_linearised(jacobian, mismatch, jnp.zeros_like(rates))
        aim = Trajectory(trial + step.states, rates + step.rates)

        terms = [mismatch, step.states, abs(aim.states) + abs(block.known)]
        defect, moved, size = abs(jnp.stack(terms)).sum(axis=-1)
        defect = defect.sum()
        step_size = jnp.where(moved == 0, 0, moved / size).max()
        # Rounding inside f can keep the step above the tolerance, but then it stops shrinking.
        tiny = jnp.isfinite(size.max()) & (moved.max() <= eps ** (2 / 3) * size.max())
        converged = tiny & ((step_size <= 8 * eps) | (step_size >= last.step_size))
        improved = tiny | (defect < last.defect)

        spurious = on_another_branch(jacobian, own_weight)
        status = fail_unless(converged & ~spurious, Status.STEP_FAILED)
        # Without a slope no step need lower the defect, so the next is taken on trust.
        to_beat = jnp.where(has_slope, defect, jnp.inf)
        progress = _Progress(
            defect=jnp.where(improved, to_beat, last.defect),
            step_size=jnp.where(improved, step_size, last.step_size),
            damping=jnp.where(improved, 1, last.damping / 4),
            iteration=last.iteration + 1,
            status=jnp.where(jnp.isfinite(defect), status, code(Status.NON_FINITE)),
        )
        is_stuck = progress.damping <= eps ** (1 / 3)
        goes_on = ~converged & ~is_stuck & (last.iteration < max_iterations)
        return progress, select(going & improved, _FullStep(trial, aim), full), goes_on

    states = jnp.broadcast_to(previous[..., None], block.known.shape)
    infinity = jnp.full((), jnp.inf, previous.dtype)
    one = jnp.ones((), previous.dtype)
    start = _Progress(infinity, infinity, one, one, code(Status.STEP_FAILED))
    no_step = _FullStep(states, Trajectory(states, jnp.zeros_like(states[0])))
    end, full = repeat_while(advance, start, no_step, wanted)
    return full.aim, end.status


def nan_if_failed(status: Array, result: Trajectory) -> Trajectory:
    """`result` after a success, and NaN after a failure."""
    return select(succeeded(status), result, Trajectory(jnp.nan, jnp.nan))  # type: ignore[arg-type]


def on_another_branch(jacobian: Array, own_weight: Array) -> Array:
    return _is_spurious(_step_matrices(jacobian, own_weight)).any()


def _is_spurious(matrices: Array) -> Array:
    """Whether I - J w certainly has an eigenvalue left of the imaginary axis.

    The root that continues the solution starts from I at w = 0. An eigenvalue that has crossed
    over marks another branch, as after a blow-up, or growth that the grid cannot follow. A GPU has
    no general eigensolver, so this asks the determinant, the trace and Gershgorin's discs.
    """
    diagonal = jnp.diagonal(matrices, axis1=1, axis2=2)
    if diagonal.shape[1] == 1:
        return diagonal[:, 0] <= 0
    dominant = (2 * abs(diagonal) > abs(matrices).sum(axis=2)).all(axis=1)
    return (
        (jax.vmap(linalg.determinant_sign)(matrices) <= 0)
        | (diagonal.sum(axis=1) <= 0)
        | (dominant & (diagonal < 0).any(axis=1))
    )


def with_derivative(block: Block, solution: Trajectory) -> Trajectory:
    """The `solution` of `block`, made differentiable in everything that `block` holds."""
    return implicit(_tangent, block, solution)


def _tangent(block: Block, solution: Trajectory, d_block: Block) -> Trajectory:
    def sides(block: Block) -> tuple[Array, Array]:
        return block.states(solution.rates), block.rates(solution.states)

    shift, source = directional(sides, block, d_block)
    return block.response(solution.states, shift, source)
