"""Lubich's fractional BDF2 (1986), with starting weights.

The convolution weights are the power series of (3/2 - 2z + z^2/2)^-order. The starting weights make
the rule exact for F = 1, F = t, and the first powers between them that the solution brings into F.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gamma

from .._arrays import any_member, epsilon, pad_time, power
from .._derivatives import forward_mode
from .._equation import Equation
from .._linalg import solve
from .uniform import Quadrature, UniformMethod


@dataclasses.dataclass(frozen=True)
class BDF2(UniformMethod):
    """The implicit second-order backward differentiation formula on `steps` equal steps.

    Its error is O(h^2) for every order, and it damps stiff components. It is the default.
    """

    def quadrature(self, equation: Equation, order: Array) -> Quadrature:
        series = forward_mode(lambda order: _series(order, self.steps + 3))(order)
        lag = series[..., : self.steps + 1]
        n = jnp.arange(self.steps + 1, dtype=order.dtype)
        exponents, used = _fractional_exponents(equation, self.steps)

        # What the plain convolution misses of each power's integral, with the powers on axis -2.
        sums = _partial_sums(series, order, pole=order)
        of_one = sums[..., :-1]
        of_t = pad_time(_partial_sums(sums, order, pole=order + 1)[..., :-1], 1, 0)
        exact = power(n, order) / gamma(order + 1)
        missed = jnp.stack([exact - of_one, exact * n / (order + 1) - of_t], axis=-2)
        if len(used):
            fractional = lax.cond(
                any_member(used),
                lambda: jnp.where(used[:, None], _missed_integrals(lag, order, exponents), 0),
                lambda: jnp.zeros((*lag.shape[:-1], len(used), len(n)), lag.dtype),
            )
            missed = jnp.concatenate([missed, fractional], axis=-2)

        inverse = _inverse_vandermonde(exponents, used)
        columns = [
            pad_time(lag[..., : len(n) - j], j, 0)
            + sum(inverse[j, k] * missed[..., k, :] for k in range(len(inverse)))
            for j in range(len(inverse))
        ]
        return Quadrature(jnp.stack(columns, axis=-2), lag)


def _series(order: Array, terms: int) -> Array:
    """The power series of (3/2)^-order (1 - z)^-order (1 - z/3)^-order."""
    n = jnp.arange(1, terms, dtype=order.dtype)
    # A running product would gather n roundings of full size; these logarithms are small.
    binomial = jnp.exp(pad_time(jnp.cumsum(jnp.log1p((order - 1) / n), axis=-1), 1, 0))
    # The last factor's terms shrink like 3^-k, and soon fall below rounding.
    taps = 38 if order.dtype == jnp.float64 else 19
    padded = pad_time(binomial, taps, 0)

    def horner(i: Array, total: Array) -> Array:
        k = (taps - i).astype(order.dtype)
        return lax.dynamic_slice_in_dim(padded, i, terms, -1) + total * ((order + k) / (3 * k + 3))

    return lax.fori_loop(0, taps + 1, horner, jnp.zeros_like(binomial)) * 1.5**-order


def _partial_sums(series: Array, order: Array, pole: Array) -> Array:
    """All but the last, for the series of (1 - z)^-pole (1 - z/3)^-order.

    They follow from the differential equation of that product, so no rounding accumulates.
    """
    n = jnp.arange(series.shape[-1] - 1, dtype=series.dtype)
    return (3 * (n + 1) * series[..., 1:] - (n + pole + order) * series[..., :-1]) / (2 * pole)


def _fractional_exponents(equation: Equation, steps: int) -> tuple[Array, Array]:
    """The smallest powers of t below 1 that F can hold, and which of these slots are in use.

    The textbook set has every such power, and its Vandermonde matrix turns singular at small
    orders. A few slots, kept apart from each other and from 1, stay well conditioned and let the
    orders be traced.
    """
    slots, gap = (3, 0.03) if epsilon(equation.alpha) < 1e-10 else (2, 0.1)
    slots = 0 if equation.smooth else min(slots, steps - 1)
    from_slope = jnp.where(equation.lower_orders < 1, 1 - equation.lower_orders, 1)
    generators = jnp.concatenate([equation.integral_orders.ravel(), from_slope])
    chosen = jnp.zeros(1, generators.dtype)
    for _ in range(slots):
        # From each power so far, take just enough multiples of each generator to clear the gap.
        multiples = jnp.ceil((chosen[-1] + gap - chosen[:, None]) / generators)
        reached = (chosen[:, None] + multiples * generators).ravel()
        chosen = jnp.append(chosen, reached[jnp.argmin(reached)])
    used = chosen[1:] < 1 - gap
    return jnp.where(used, chosen[1:], 0.5), used


def _missed_integrals(lag: Array, order: Array, exponents: Array) -> Array:
    """I^order t^exponent at each node, less what the convolution makes of it."""
    count = lag.shape[-1]
    n = jnp.arange(count, dtype=lag.dtype)
    length = 1 << (2 * count - 3).bit_length()  # the powers vanish at 0, so this cannot wrap
    spectrum = jnp.fft.rfft(lag, length)

    def missed(exponent: Array) -> Array:
        convolved = jnp.fft.irfft(spectrum * jnp.fft.rfft(power(n, exponent), length), length)
        exact = gamma(exponent + 1) / gamma(exponent + order + 1) * power(n, exponent + order)
        return exact - convolved[..., :count]

    # One power at a time bounds the memory of very long grids.
    return jnp.moveaxis(lax.map(missed, exponents), 0, -2)


def _inverse_vandermonde(exponents: Array, used: Array) -> Array:
    """Maps what each power misses to a weight at each starting node. Unused slots get none."""
    if not len(used):
        return jnp.array([[1, -1], [0, 1]], exponents.dtype)
    nodes = jnp.arange(len(used) + 2, dtype=exponents.dtype)
    matrix = jnp.vstack([jnp.ones_like(nodes), nodes, power(nodes, exponents[:, None])])
    active = jnp.concatenate([jnp.ones(2, bool), used])
    identity = jnp.eye(len(nodes), dtype=nodes.dtype)
    return solve(jnp.where(active[:, None] & active, matrix, identity), identity)
