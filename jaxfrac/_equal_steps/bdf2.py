"""Lubich's fractional BDF2 (1986), with starting weights.

The starting weights make the convolution exact for F = 1, F = t, and the first powers between them
that the solution brings into F.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation
from .._problem import Problem
from .._results import SomeSolution
from .._support.arrays import einsum, epsilon, is_plain_call, pad_time, power
from .._support.derivatives import forward_mode
from .._support.linalg import solve
from .lubich import missed_of_powers, weights_and_missed
from .self_check import solve_and_check
from .uniform import Quadrature, UniformMethod


@dataclasses.dataclass(frozen=True)
class BDF2(UniformMethod):
    """The implicit second-order backward differentiation formula on `steps` equal steps.

    Its error is O(h^2) for every order, and it damps stiff components. It is the default.

    Args:
        steps (int): the number of equal steps, 1024 by default. `sol.t` has one more point.

    Examples:
        >>> sol = jf.solve_ivp(lambda t, y: -y, 1, (0, 1), 1.0, method=jf.BDF2(steps=40))
        >>> print(f"{sol(1):.3f}")
        0.368
    """

    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        exponents = _fractional_exponents(equation, self.steps)
        if not len(equation.lower_orders):
            return _one_integral(order, *exponents, self.steps)
        return _through_lower_orders(equation, order, *exponents, self.steps)

    def run(
        self, program: Callable[..., SomeSolution], problem: Problem, *data: Any
    ) -> SomeSolution:
        if self is DEFAULT_METHOD and is_plain_call(problem, data):
            return solve_and_check(self, program, problem, *data)
        return program(self, problem, *data)


DEFAULT_METHOD = BDF2()


def _one_integral(order: Array, exponents: Array, used: Array, steps: int) -> Quadrature:
    count = steps + 1
    rows = forward_mode(functools.partial(weights_and_missed, count=count))(order[..., None])
    lag = rows[..., 0, :]
    missed = rows[..., 1:, :]
    if len(exponents):
        of_powers = forward_mode(functools.partial(missed_of_powers, count=count))
        missed = jnp.concatenate([missed, of_powers(order[..., None], exponents[:, None])], axis=-2)
    inverse = _inverse_vandermonde(exponents, used)
    columns = [
        pad_time(lag[..., : count - j], j, 0)
        + sum(inverse[j, k] * missed[..., k, :] for k in range(len(inverse)))
        for j in range(len(inverse))
    ]
    return Quadrature(jnp.stack(columns, axis=-2), lag)


def _through_lower_orders(
    equation: Equation, order: Array, exponents: Array, used: Array, steps: int
) -> Quadrature:
    """I^order as integrals in a row, each of the next higher derivative that f is given.

    The lags compose by themselves, but the starting weights do not: they extend F'(t0) over the
    whole span. In a layer that slope is huge, and y would drift where the y' that f sees is zero.
    """
    stops = equation.alpha[:, None] - jnp.sort(equation.lower_orders)[::-1, None, None]
    reached = jnp.stack([*(jnp.where(order <= stop, order, stop) for stop in stops), order])
    links = jnp.diff(reached, axis=0)
    orders = jnp.concatenate([reached[:1], jnp.where(links > 0, links, 1), order[None]])
    starts, lags = _one_integral(orders, exponents, used, steps)
    start = starts[0]
    for k, link in enumerate(links, 1):
        integrated = _integrate(Quadrature(starts[k], lags[k]), start)
        start = jnp.where(link[..., None] > 0, integrated, start)
    # The weight of the first node keeps a constant F exact.
    return Quadrature(start.at[..., 0, :].add((starts[-1] - start).sum(axis=-2)), lags[-1])


def _integrate(rule: Quadrature, samples: Array) -> Array:
    """`rule`, applied to each row of `samples`."""
    first, count = samples.shape[-2:]
    size = 1 << (2 * count - 1).bit_length()
    later = jnp.fft.rfft(pad_time(samples[..., first:], first, 0), size)
    convolved = jnp.fft.irfft(later * jnp.fft.rfft(rule.lag, size)[..., None, :], size)
    from_first = einsum("...ji,...in->...jn", samples[..., :first], rule.start)
    return from_first + pad_time(convolved[..., first:count], first, 0)


def _fractional_exponents(equation: Equation, steps: int) -> tuple[Array, Array]:
    """The smallest powers of t below 1 that F can hold, and which of these slots are in use.

    The textbook set has every such power, and its Vandermonde matrix turns singular at small
    orders. A few slots, kept apart from each other and from 1, stay well conditioned and let the
    orders be traced.
    """
    slots, gap = (3, 0.03) if epsilon(equation.alpha) < 1e-10 else (2, 0.1)
    slots = 0 if equation.smooth else min(slots, steps - 1)
    lower = equation.lower_orders
    from_slope = jnp.where(lower < equation.derivatives, jnp.floor(lower) + 1 - lower, 1)
    generators = jnp.concatenate([equation.integral_orders.ravel(), from_slope])
    chosen = jnp.zeros(1, generators.dtype)
    for _ in range(slots):
        # From each power so far, take just enough multiples of each generator to clear the gap.
        multiples = jnp.ceil((chosen[-1] + gap - chosen[:, None]) / generators)
        reached = (chosen[:, None] + multiples * generators).ravel()
        chosen = jnp.append(chosen, reached[jnp.argmin(reached)])
    used = chosen[1:] < 1 - gap
    return jnp.where(used, chosen[1:], 0.5), used


def _inverse_vandermonde(exponents: Array, used: Array) -> Array:
    """Maps what each power misses to a weight at each starting node. Unused slots get none."""
    if not len(used):
        return jnp.array([[1, -1], [0, 1]], exponents.dtype)
    nodes = jnp.arange(len(used) + 2, dtype=exponents.dtype)
    matrix = jnp.vstack([jnp.ones_like(nodes), nodes, power(nodes, exponents[:, None])])
    active = jnp.concatenate([jnp.ones(2, bool), used])
    identity = jnp.eye(len(nodes), dtype=nodes.dtype)
    return solve(jnp.where(active[:, None] & active, matrix, identity), identity * active)
