"""The Mittag-Leffler function, by inverting its Laplace transform along a parabola.

    E(z) = 1 / (2 pi i)  integral of  exp(s) s^(alpha - beta) / (s^alpha - z) ds

On s = mu (1 + iu)^2 the trapezoidal rule in u converges geometrically. The poles s^alpha = z would
spoil that, but the error that each causes is known exactly and is added back. So one contour serves
every z, and the program has no data-dependent loop.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gamma

from .._support import loops
from .._support.arrays import epsilon, is_traced
from .._support.checks import real_array
from .._support.derivatives import forward_mode
from .._support.inputs import Inputs
from .._support.programs import compiled, standard_promotion

# The nodes can be shifted by these parts of their spacing. There is one more shift than there are
# poles, so the poles cannot be close to all.
_SHIFTS = {2: (0, 1 / 3, -1 / 3), 4: (0, 0.2, -0.2, 0.4, -0.4)}
_LEAST_MU = 2.5
_MAX_BETA = 20


def mittag_leffler(z: Any, alpha: Any, beta: Any = 1.0) -> Array:
    r"""The Mittag-Leffler function.

    $$E_{\alpha,\beta}(z) = \sum_{k=0}^\infty \frac{z^k}{\Gamma(\alpha k + \beta)}$$

    The arguments broadcast, and the result is differentiable in all three. An `alpha` or `beta` out
    of range raises `ValueError`, or gives NaN if it is traced.

    Args:
        z: real or complex. The result is real if `z` is.
        alpha: with 0 < alpha <= 4.
        beta: with 0 < beta <= 20.

    Examples:
        >>> print(f"{jf.mittag_leffler(-1.0, 2):.8f}")  # cos(1)
        0.54030231
    """
    inputs = Inputs(z, alpha, beta)
    alpha = inputs.number("alpha", alpha)
    beta = inputs.number("beta", beta)
    valid = inputs.require_range("alpha", alpha, 0, 4)
    valid = valid & inputs.require_range("beta", beta, 0, _MAX_BETA)
    if np.any([np.iscomplexobj(part) for part in jax.tree.leaves(z)]):
        z = (jnp if is_traced(z) else np).asarray(z, np.result_type(inputs.dtype, np.complex64))
    else:
        z = real_array("z", z).astype(inputs.dtype)
    return _evaluate(z, alpha, beta, valid, 4 if is_traced(alpha) or (alpha > 2).any() else 2)


@compiled
def _evaluate(z: Array, alpha: Array, beta: Array, valid: Array, highest_order: int) -> Array:
    invert = forward_mode(functools.partial(_invert, highest_order=highest_order))
    value = invert(z + 0j, jnp.where(valid, alpha, 1), jnp.where(valid, beta, 1))
    return jnp.where(valid, value if jnp.iscomplexobj(z) else value.real, jnp.nan)


@standard_promotion()
def _invert(z: Array, alpha: Array, beta: Array, highest_order: int) -> Array:
    # The branch point lies 1 away from the real u axis, so the error is about exp(-2 pi / spacing).
    nats = 12 - math.log(epsilon(alpha))
    # Far out the integrand also holds s^(2 alpha), so higher orders follow the contour further.
    reach = nats + 8 * (highest_order - 2)
    shifts = _SHIFTS[highest_order]
    count = math.ceil(nats / (2 * math.pi) * math.sqrt(1 + reach / _LEAST_MU))
    # For large beta the contour passes through the saddle point of exp(s) s^-beta.
    mu = lax.stop_gradient(jnp.maximum(beta, _LEAST_MU))
    spacing = 2 * math.pi / nats * jnp.sqrt(_LEAST_MU / mu)

    poles = _Poles(z, alpha, mu, highest_order)
    clearances = jnp.stack([poles.clearance(spacing, shift) for shift in shifts])
    choice = clearances.argmax(axis=0).astype(jnp.int32)
    # Far out, the leading term -1 / (z Gamma(beta - alpha)) is split off, because it may vanish.
    far = abs(z) > (3 * mu) ** alpha
    reciprocal = 1 / jnp.where(far, z, 1)

    def add_node(total: Array, k: Array) -> tuple[Array, None]:
        def at(shift: float) -> tuple[Array, Array, Array]:
            w = 1 + 1j * (k + shift) * spacing
            log_s = jnp.log(mu) + 2 * jnp.log(w)
            weight = jnp.exp(mu * w**2 + (alpha - beta) * log_s) * w
            s_alpha = jnp.exp(alpha * log_s)
            return weight, weight * s_alpha, s_alpha

        near_weight, far_weight, s_alpha = (
            lax.select_n(choice, *(jnp.broadcast_to(x, choice.shape) for x in options))
            for options in zip(*lax.optimization_barrier([at(s) for s in shifts]), strict=True)
        )
        gap = s_alpha - z
        inverse_square = 1 / (gap.real**2 + gap.imag**2)  # much faster than a complex division
        return total + jnp.where(far, far_weight, near_weight) * gap.conj() * inverse_square, None

    nodes = jnp.arange(-count, count + 1, dtype=alpha.dtype)
    total, _ = loops.scan(add_node, jnp.zeros(choice.shape, z.dtype), nodes)
    total *= spacing * mu / math.pi
    x = beta - alpha
    total = jnp.where(
        far, (total - x * (x + 1) * (x + 2) * (x + 3) / gamma(x + 4)) * reciprocal, total
    )
    total += poles.correction(beta, spacing, jnp.array(shifts, alpha.dtype)[choice])

    # Only the exponential falls below the rounding of the contour. Derivatives still use that.
    exponential = (alpha == 1) & (beta == 1) & (z.real < -1)
    exact = lax.stop_gradient(jnp.exp(z)) + (total - lax.stop_gradient(total))
    return jnp.where(exponential, exact, total)


class _Poles:
    """The roots of s^alpha = z on the principal sheet: at most `count`, along the first axis."""

    def __init__(self, z: Array, alpha: Array, mu: Array, count: int) -> None:
        z, self.alpha, mu = jnp.broadcast_arrays(z, alpha, mu)
        # A pole next to the branch point is part of that singularity, and needs no correction.
        distinct = abs(z) > (mu / 250) ** alpha
        log_z = jnp.log(jnp.where(distinct, z, 1))
        turn = jnp.where(log_z.imag > 0, -2, 2) * math.pi + 0 * mu
        angles = log_z.imag + jnp.stack([k * turn for k in (0, 1, -1, 2)[:count]])
        self.exists = distinct & (abs(angles) < alpha * math.pi)
        largest = 0.9 * math.log(jnp.finfo(mu.dtype).max)
        log_s = jnp.minimum(log_z.real / alpha, largest) + 1j * (angles / alpha)
        self.log_s = jnp.where(self.exists, log_s, 0)
        self.u = -1j * (jnp.exp(self.log_s / 2) / jnp.sqrt(mu) - 1)

    def clearance(self, spacing: Array, shift: float) -> Array:
        """The distance from the poles to the nearest node, in spacings."""
        position = self.u.real / spacing - shift
        return jnp.where(self.exists, abs(position - jnp.round(position)), 1).min(axis=0)

    def correction(self, beta: Array, spacing: Array, shift: Array) -> Array:
        """The residues, each times a factor that goes from 0 inside the contour to 1 outside."""
        log_residue = jnp.exp(self.log_s) + (1 - beta) * self.log_s
        damping = 2 * math.pi / spacing * self.u.imag
        turn = self.u.real / spacing - shift
        inside = jnp.maximum(damping, 0)  # taken out so that nothing overflows
        q = jnp.exp(damping - inside - 2j * math.pi * turn)
        phase = jnp.exp(1j * log_residue.imag) / (jnp.exp(-inside) - q) / self.alpha
        size = jnp.where(self.exists, jnp.exp(log_residue.real - inside), 0)
        # Part by part, so that an overflow on the real axis gives infinity and not NaN.
        imaginary = jnp.where(jnp.isinf(size) & (phase.imag == 0), 0, size) * phase.imag
        return lax.complex((size * phase.real).sum(axis=0), imaginary.sum(axis=0))
