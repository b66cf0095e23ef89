"""Solve a few coupled steps together:  F = f(t, u),  u = known + W F.

One implicit step, BDF2's starting steps, a leaf of the history and a collocation panel are all
such blocks. In the index strings, i and j are steps, a and b components, and c is a channel.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ._arrays import all_finite, any_member, einsum, epsilon, select
from ._derivatives import directional, implicit
from ._equation import Field, Trajectory, evaluate
from ._status import Status, code, fail_unless

# Fixed-point iteration gives way to Newton when a sweep shrinks the change by less than this.
_SLOWEST_CONTRACTION = 0.2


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
        """df/du at each step, with axes (i, a, c, b)."""
        at_one_time = jax.jacfwd(lambda t, state: self.field(t, state), argnums=1)
        jacobian = jax.vmap(at_one_time, in_axes=-1)(self.times, states)
        return jnp.where(self.live[:, None, None, None], jacobian, 0)

    def solve_linearised(self, jacobian: Array, shift: Array, source: Array) -> Trajectory:
        """Solve  dF = source + J du,  du = shift + W dF."""
        right = source.T + einsum("iacb,cbi->ia", jacobian, shift)
        weights = jnp.broadcast_to(self.weights, (*shift.shape, shift.shape[-1]))
        solve = _solve_causal if self.causal else _solve_dense
        change = solve(jacobian, weights, right).T
        return Trajectory(shift + integrate(self.weights, change), change)


def integrate(weights: Array, rates: Array) -> Array:
    """W F, for weights with axes (c, a or 1, i, j)."""
    if weights.shape[1] == 1:
        return einsum("cij,aj->cai", weights[:, 0], rates)
    return einsum("caij,aj->cai", weights, rates)


def _coupling(jacobian: Array, weights: Array) -> Array:
    """J W as a square matrix over (step, component)."""
    product = (jacobian[:, :, :, None, :] * weights.transpose(2, 0, 3, 1)[:, None]).sum(axis=2)
    return product.reshape(2 * (len(jacobian) * jacobian.shape[1],))


def _step_matrices(jacobian: Array, own_weight: Array) -> Array:
    """I - J w for each step, where w, with axes (c, b or 1), weighs the step's own rate."""
    return jnp.eye(jacobian.shape[1], dtype=jacobian.dtype) - (jacobian * own_weight).sum(axis=2)


def _solve_dense(jacobian: Array, weights: Array, right: Array) -> Array:
    matrix = jnp.eye(right.size, dtype=right.dtype) - _coupling(jacobian, weights)
    return jnp.linalg.solve(matrix, right.ravel()).reshape(right.shape)


def _solve_causal(jacobian: Array, weights: Array, right: Array) -> Array:
    """Divide each step by its own matrix, which leaves a system with a unit diagonal."""
    steps, components = right.shape
    own = _step_matrices(jacobian, weights[..., 0, 0])
    inverse = 1 / own if components == 1 else jnp.linalg.inv(own)
    right = einsum("iad,id->ia", inverse, right)
    if steps == 1:
        return right
    matrix = -_coupling(einsum("iad,idcb->iacb", inverse, jacobian), jnp.tril(weights, -1))
    change = solve_triangular(matrix, right.ravel(), lower=True, unit_diagonal=True)
    return change.reshape(steps, components)


def iterate(block: Block, guess: Array, wanted: Array) -> tuple[Trajectory, Array]:
    """Fixed-point iteration from guessed rates. Returns the result and whether it converged.

    It needs no Jacobian and cannot land on a spurious root, so it is always tried first.
    """
    tolerance = 4 * epsilon(guess)

    def sweep(state: Any) -> Any:
        old, old_change, going = state
        rates = block.rates(old.states)
        states = block.states(rates)
        moved = jnp.where(block.live, abs(states - old.states), 0).sum(axis=-1)
        size = (abs(states) + abs(block.known)).sum(axis=-1)
        change = _ratio(moved, size).max()
        contracting = (change > tolerance) & (change < _SLOWEST_CONTRACTION * old_change)
        return select(going, (Trajectory(states, rates), change, contracting), state)

    start = Trajectory(block.states(guess), guess), jnp.full((), jnp.inf, guess.dtype), wanted
    result, change, _ = lax.while_loop(lambda state: any_member(state[-1]), sweep, start)
    return result, change <= tolerance


class _Newton(NamedTuple):
    base: Trajectory  # the last accepted iterate
    defect: Array  # its distance from solving the equations
    step: Trajectory  # the full Newton step from it
    step_size: Array
    damping: Array
    status: Array
    going: Array
    count: Array


def newton(
    block: Block, held: Array, own_weight: Array, wanted: Array, max_iterations: int
) -> tuple[Trajectory, Array]:
    """Damped Newton iteration. Returns the result and its status.

    It starts from the states `held` just before the block: on a stiff problem any extrapolation
    of the rates lands far away. `own_weight` is the w for which `_is_spurious` tests I - J w.
    """
    eps = epsilon(held)

    def advance(state: _Newton) -> _Newton:
        trial = jax.tree.map(lambda x, dx: x + state.damping * dx, state.base, state.step)
        rates, jacobian = block.rates(trial.states), block.jacobian(trial.states)
        # An infinite slope, as of sqrt(y) at 0, would pin the iterate where it is.
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        defect = abs(block.states(rates) - trial.states).sum()
        shift = block.states(trial.rates) - trial.states
        step = block.solve_linearised(jacobian, shift, rates - trial.rates)

        moved = abs(step.states).max(axis=-1)
        terms = abs(block.known) + integrate(abs(block.weights), abs(trial.rates + step.rates))
        size = terms.max(axis=-1)
        step_size = _ratio(moved, size).max()
        # Rounding inside f can keep the step above the tolerance, but then it stops shrinking.
        tiny = moved.max() <= eps ** (2 / 3) * size.max()
        converged = (step_size <= 8 * eps) | (tiny & (step_size >= state.step_size))
        converged &= all_finite(step, size)

        spurious = _is_spurious(_step_matrices(jacobian, own_weight)).any()
        accepted = state._replace(
            base=trial,
            defect=defect,
            step=step,
            step_size=step_size,
            damping=jnp.ones_like(state.damping),
        )
        improved = converged | tiny | (defect < state.defect)
        new = select(improved, accepted, state._replace(damping=state.damping / 4))
        failure = jnp.where(all_finite(rates, shift), code(Status.STEP_FAILED), code(Status.NON_FINITE))
        new = new._replace(
            status=jnp.where(converged, fail_unless(~spurious, Status.STEP_FAILED), failure),
            going=~converged & (new.damping > eps ** (1 / 3)) & (state.count < max_iterations),
            count=state.count + 1,
        )
        return select(state.going, new, state)

    base = Trajectory(
        jnp.broadcast_to(held[..., None], block.known.shape), jnp.zeros_like(block.known[0])
    )
    infinity = jnp.full((), jnp.inf, held.dtype)
    no_step = jax.tree.map(jnp.zeros_like, base)
    status, one = code(Status.STEP_FAILED), jnp.ones((), held.dtype)
    start = _Newton(base, infinity, no_step, infinity, one, status, wanted, jnp.int32(1))
    end = lax.while_loop(lambda state: any_member(state.going), advance, start)
    return jax.tree.map(jnp.add, end.base, end.step), end.status


def _ratio(moved: Array, size: Array) -> Array:
    return jnp.where(moved == 0, 0, moved / size)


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
        (jnp.linalg.slogdet(matrices)[0] <= 0)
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
    return block.solve_linearised(block.jacobian(solution.states), shift, source)
