"""A fractional derivative or integral of a function, by one fixed rule for each time.

Cut [t0, t] at c, after the first of some equal panels. From c on the function is smooth: Gauss's
rule serves, with exact moments of the kernel on the last panel. Before c the kernel is smooth, and
the function may hold any power of s - t0. There Gauss's rule in log(s - t0) serves.

A derivative of order a is I^(n - a) of the n-th, which JAX gives. Before c it is integrated by
parts, because that derivative may be infinite at t0, or hardly integrable.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kinds import Clock
from .._support.arrays import einsum, epsilon, gamma, is_traced, reciprocal_gamma
from .._support.derivatives import constant, differentiable_if, with_value
from .._support.layout import Layout
from .._support.loops import recompute_if
from .._support.programs import compiled
from .._support.status import AccuracyWarning, warn
from .._volterra import gauss_rule, lag_weights
from .operator import Operator

Function = Callable[[Array], Array]

_PANELS = 4, 16, 64, 256, 1024  # a plain call tries them in turn, and a traced one has the first
_POINTS = 16  # in a panel. The last has twice as many, since its rule only interpolates.
# The cuts in log(c / (s - t0)). The deeper ones are for a function that is unbounded at t0.
_DEPTHS, _DEEPER = (0, 1, 3.3, 11, 36), (100, 240)
_VALUES_AT_ONCE = 2**22
_SETTLED = 1e3  # roundings


def to_rounding(*call: Any) -> Any:
    """`of_function`, with as many panels as a plain call turns out to need."""
    found = of_function(_PANELS[0], *call)
    if is_traced(found):
        return found
    for panels in _PANELS[1:]:
        earlier, found = found, of_function(panels, *call)
        old, new = (
            np.concatenate([np.ravel(x) for x in jax.tree.leaves(y)]) for y in (earlier, found)
        )
        old, new = (x[np.isfinite(old) & np.isfinite(new)] for x in (old, new))
        change = abs(new - old).max(initial=0) / (abs(new).max(initial=0) or 1)
        if change <= _SETTLED * np.finfo(new.dtype).eps:
            return earlier
    if change > np.finfo(new.dtype).eps ** 0.5:
        message = (
            f"The result is right only to about {change:.0e} of its size: y has a jump or a kink, "
            "oscillates very fast, or is unbounded at a t0 that is not 0."
        )
        warn(message, AccuracyWarning)
    return found


@compiled
def of_function(
    panels: int, y: Any, t: Array, t0: Array, clock: Clock | None, operator: Operator, valid: Array
) -> Any:
    layout, shape, t = Layout.of(y.result_shapes()), t.shape, t.ravel()
    orders = jnp.broadcast_to(operator.order, t.shape)
    start, inner = (t0, t) if clock is None else (clock.origin, clock.inner(t))
    elapsed = jnp.where(t > t0, inner - start, 0)
    near, nearer = _moments_after(start)
    # At t0 the result is a limit, and the last two times show which.
    lengths = jnp.hstack([jnp.where(elapsed > 0, elapsed, nearer), near, nearer])
    at_start = jnp.where(t > t0, 0, orders).max(initial=0)
    orders = jnp.hstack([orders, *2 * [jnp.where(at_start > 0, at_start, orders.max(initial=0.5))]])

    def with_whole(n: int, given: Any) -> Array:
        y, start, clock, operator, lengths, orders = given

        def flat(s: Array) -> Array:
            return layout.flatten(y(s if clock is None else clock.outer(s)))

        def at(one: tuple[Array, Array]) -> Array:
            order = operator.order if operator.order.ndim == 0 else one[1]
            return _AtOneTime(flat, start, one[0], operator, panels).result(n, order)

        at_once = _VALUES_AT_ONCE // (_POINTS * panels * layout.size) + 1
        if len(lengths) <= at_once:
            return jax.vmap(at)((lengths, orders))
        return lax.map(jax.checkpoint(at), (lengths, orders), batch_size=at_once)

    given = y, start, clock, operator, lengths, orders
    if len(operator.wholes) == 1:
        found = with_whole(operator.wholes[0], given)
    else:
        found = jnp.zeros((len(lengths), layout.size), t.dtype)
        for n in operator.wholes:
            own = jnp.ceil(orders) == n
            compute = jax.checkpoint(functools.partial(with_whole, n), prevent_cse=False)
            gated = functools.partial(compute, differentiable_if(own.any(), given))
            found = jnp.where(own[:, None], recompute_if(own.any(), gated, found), found)

    found, (farther, closer) = found[:-2], constant(found[-2:])
    grows = abs(closer) > abs(farther)
    limit = jnp.where(grows, jnp.copysign(jnp.inf, closer), jnp.where(jnp.isnan(closer), closer, 0))
    found = jnp.where((elapsed > 0)[:, None] | _is_steady(farther, closer), found, limit)
    return layout.unflatten(jnp.where(valid, found, jnp.nan).reshape(*shape, layout.size))


def _moments_after(start: Array) -> tuple[Array, Array]:
    """Two times just after the start, as far as rounding lets them be told from it."""
    eps, size = epsilon(start), lax.stop_gradient(abs(start))
    return jnp.maximum(eps, eps**0.5 * size), jnp.maximum(eps**2, eps**0.7 * size)


def _is_steady(farther: Array, closer: Array) -> Array:
    return abs(farther - closer) < 1e-3 * abs(closer)


@dataclasses.dataclass
class _AtOneTime:
    """Places are times since the `start`, up to `length`."""

    y: Function
    start: Array
    length: Array
    operator: Operator
    panels: int

    def __post_init__(self) -> None:
        part: Any = 1 - 1 / self.panels
        if (
            rate := self.operator.rate
        ) is not None:  # the panels need only cover the kernel's reach
            reach = -1.3 * np.log(epsilon(rate))
            part = lax.stop_gradient(part / jnp.maximum(1, rate * self.length * part / reach))
        self.smooth, self.cut = self.length * part, self.length * (1 - part)

    def result(self, n: int, order: Array) -> Array:
        if n == 0:
            return self._after_cut(self._faded, order) + self._before_cut(self._faded, order)
        derivatives = [self._faded]
        for _ in range(n):
            derivatives.append(functools.partial(_slope, derivatives[-1]))
        after = self._after_cut(derivatives[n], n - order)
        if (beta := self.operator.beta) is None:
            return after + self._of_slope_before_cut(derivatives[n - 1], n - order)

        def caputo() -> Array:
            return self._of_slope_before_cut(derivatives[n - 1], n - order)

        at_cut = (derivatives[k](self.cut) * _kernel(self.smooth, k + 1 - order) for k in range(n))
        before = sum(at_cut, self._before_cut(self._faded, -order))
        before -= recompute_if(beta > 0, lambda: self._own_terms(n, order, beta), 0 * before)
        return after + recompute_if(beta == 1, caputo, before)

    def _faded(self, place: Array) -> Array:
        y, rate = self.y(self.start + place), self.operator.rate
        return y if rate is None else y * jnp.exp(rate * (place - self.length))

    def _after_cut(self, g: Function, order: Array) -> Array:
        """The share of I^order g from the cut on."""
        (nodes, weights), count = gauss_rule(_POINTS), self.panels - 1
        earlier = (np.arange(1, count)[:, None] + nodes).ravel().astype(order.dtype)
        lags = np.r_[gauss_rule(2 * _POINTS)[0].astype(order.dtype), earlier]
        plain = np.tile(weights, count - 1).astype(order.dtype) * _kernel(earlier, order)
        rule, width = jnp.hstack([lag_weights(2 * _POINTS, order), plain]), self.smooth / count
        return width**order * einsum("j,ja->a", rule, jax.vmap(g)(self.length - lags * width))

    def _rule_before_cut(self, depths: tuple[float, ...]) -> tuple[Array, Array]:
        dtype, (nodes, weights) = self.length.dtype, gauss_rule(_POINTS - 2)
        edges = np.array(depths if dtype == np.float64 else (*depths[:4], 20))
        parts = np.exp(-(edges[:-1, None] + np.diff(edges)[:, None] * nodes)).ravel()
        weights = parts * np.outer(np.diff(edges), weights).ravel()
        places = self.cut * parts.astype(dtype)
        return with_value(jnp.maximum(places, self._least), places), self.cut * weights.astype(
            dtype
        )

    @property
    def _least(self) -> Array:
        """The first place that is not the start."""
        least = float(jnp.finfo(self.length.dtype).tiny) ** 0.6
        return lax.stop_gradient(jnp.maximum(epsilon(self.length) * abs(self.start), least))

    def _before_cut(self, g: Function, order: Array) -> Array:
        places, weights = self._rule_before_cut(_DEPTHS + _DEEPER)
        rule = weights / self.length * _kernel(1 - places / self.length, order)
        return self.length**order * einsum("j,ja->a", rule, jax.vmap(g)(places))

    def _of_slope_before_cut(self, g: Function, order: Array) -> Array:
        """The share of I^order g'. Taken by parts, it would lose a small change of g to rounding.

        So it is taken directly wherever the rule integrates g' as well as g can show.
        """
        places, weights = self._rule_before_cut(_DEPTHS)
        values, slopes = jax.vmap(lambda s: jax.jvp(g, (s,), (jnp.ones_like(s),)))(places)
        zero = jnp.zeros_like(self.length)
        first = g(jnp.where(jnp.isnan(constant(g(zero))).any(), self._least, zero))
        rise, lags = g(self.cut) - first, 1 - places / self.length
        missed = abs(einsum("j,ja->a", weights, slopes) - rise)
        direct = einsum("j,ja->a", weights * _kernel(lags, order), slopes)
        by_parts = rise * _kernel(self.smooth / self.length, order) + einsum(
            "j,ja->a", weights / self.length * _kernel(lags, order - 1), values - first
        )
        agrees = missed <= 8 * epsilon(rise) * (abs(first) + abs(rise))
        return self.length ** (order - 1) * jnp.where(agrees & jnp.isfinite(rise), direct, by_parts)

    def _own_terms(self, n: int, order: Array, beta: Array) -> Array:
        """Riemann and Liouville's derivative of any powers in y that Hilfer's takes to zero."""
        deficit, places = (1 - beta) * (n - order), jnp.stack(_moments_after(self.start))
        places = jnp.where(self.start == 0, jnp.stack([self._least**0.5, self._least]), places)
        places = lax.stop_gradient((self.start + places) - self.start)[:, None]
        values = jax.vmap(self._faded)(places[:, 0])
        amounts = [values * places ** (deficit - k) for k in range(n)]
        present = [_is_steady(*constant(x)) for x in amounts]
        total = sum(
            jnp.where(present[k], amounts[k][1], 0)
            * gamma(k + 1 - deficit)
            * _kernel(self.length, k + 1 - deficit - order)
            for k in range(n)
        )
        # Beside an unbounded power, rounding hides the next one.
        return jnp.where((n > 1) & present[0] & (deficit > 0), jnp.nan, total)


def _slope(g: Function, place: Array) -> Array:
    return jax.jvp(g, (place,), (jnp.ones_like(place),))[1]


def _kernel(lag: Any, order: Array) -> Array:
    """Of I^order, for an order of any sign."""
    return lag ** (order - 1) * reciprocal_gamma(order)
