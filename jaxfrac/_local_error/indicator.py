"""How far one panel is from resolving the solution. It steers the mesh, and promises nothing.

Four signs count. The last Legendre coefficients of y show what its interpolant misses. Those of F,
if they fall slowly, show a singularity or a jump whose effect outlasts the panel. f at the edges
shows a jump that hides between an edge and the nearest node. And y at an anchor shows a layer that
hides there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Initial, Trajectory, evaluate
from .._large import probe_stiffness
from .._panels import Panel, PanelScheme, quotients
from .._support.arrays import epsilon

# A check cuts a panel at an anchor at this part of its width, and the first piece again.
CHECK_GRADING = 1 / 8
# Extrapolating to an edge misses by up to so many times the last coefficients, jump or none.
_USUAL_MISS = 10


class LocalError(NamedTuple):
    """Each has one entry for each component, in the units of y.

    Attributes:
        noise: the part of `error` that rounding could explain.
        response: the error in y for each unit of error in F across the panel.
        memory: the `response_time`, which is a time.
        usual_defect: how far a smooth f may be from the polynomial for F, in its own units.
    """

    error: Array
    noise: Array
    response: Array
    memory: Array
    usual_defect: Array

    def excess(self, allowed: Array) -> Array:
        """The error in each component, in units of what is allowed."""
        ratio = jnp.where(self.error == 0, 0, self.error / (allowed + self.noise))
        return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


class Underlying(NamedTuple):
    """For a derivative's error: the states of y itself, and the derivative's `edge_defects`."""

    states: Array
    defects: Array


def local_error(
    scheme: PanelScheme,
    panel: Panel,
    solved: Trajectory,
    start: Array,
    initial: Initial,
    size: Array,
    about: Underlying | None = None,
) -> LocalError:
    """`start` is y at the left edge, and `size` is the largest |y| known.

    `solved` may also be a derivative, which is then taken `about` a solution.
    """
    y = solved.states[0]
    tails = _Tails.of(scheme, panel, solved, start)
    of_y = _with_layer_at_anchor(scheme, panel, y, start, tails.y)
    if about is None:
        is_power = panel.is_singular & (scheme.equation.leading_power < 1)
        rise = jnp.where(is_power, abs(y[:, -1] - start), 0)
        of_y = jnp.maximum(of_y, _missed_by_pieces(scheme.points.degree) * rise)
        about = Underlying(solved.states, edge_defects(scheme, panel, solved))
    memory, received = response_time(scheme, panel, about.states, size)

    # Coefficients that fall fast oscillate, and their effect cancels within the panel.
    lasting = jnp.where(tails.rates > 0, tails.rates * tails.decay, 0)
    lasting *= scheme.response(panel, memory, panel.width / 8)

    usual = _USUAL_MISS * tails.rates
    hidden = jnp.where(jnp.isfinite(about.defects), abs(about.defects), 0).max(axis=-1) - usual
    hidden *= scheme.response(panel, memory, panel.width * scheme.points.nodes(y.dtype)[0])

    response = scheme.response(panel, memory, panel.width)
    taylor = abs(scheme.taylor_terms(panel, initial)[0, :, -1])
    damping = stiff_damping(scheme, panel, memory)
    noise = epsilon(y) * (16 * abs(y).max(axis=-1) + 4 * taylor * damping)
    noise += _rounding_of_time(scheme, panel, about.states) * response
    return LocalError(
        error=jnp.maximum(of_y, jnp.maximum(lasting, hidden)),
        noise=noise * jnp.where(panel.is_at_anchor, 16, 1) + received,
        response=response,
        memory=memory,
        usual_defect=usual,
    )


class _Tails(NamedTuple):
    """The last two Legendre coefficients of y and of F. `decay` is F's over its middle two."""

    y: Array
    rates: Array
    decay: Array

    @classmethod
    def of(cls, scheme: PanelScheme, panel: Panel, solved: Trajectory, start: Array) -> "_Tails":
        points = scheme.points
        alpha = scheme.equation.leading_power
        y = solved.states[0]
        without_power = quotients(points.nodes(y.dtype), panel.is_singular, alpha, start, y)
        polynomial = jnp.where(panel.is_singular & (alpha[:, None] < 1), without_power, y)
        # At an anchor the coefficients fall slowly, so those past the last add up to more.
        polynomial *= jnp.where(panel.is_at_anchor, 4, 1)
        both = jnp.stack([polynomial, solved.rates])
        coefficients = abs(points.apply(lambda family: family.to_legendre, both))
        of_y, of_rates = coefficients[..., -2:].sum(axis=-1)
        middle = points.degree // 2
        decay = of_rates / coefficients[1, :, middle - 2 : middle].sum(axis=-1)
        return cls(of_y, of_rates, jnp.minimum(1, decay))


def _with_layer_at_anchor(
    scheme: PanelScheme, panel: Panel, y: Array, start: Array, tail: Array
) -> Array:
    """The `tail`, or how far y's nodes point past its `start` if the tail cannot explain that."""
    miss = abs(scheme.points.apply(lambda family: family.to_edges[:1], y)[:, 0] - start)
    # Below order 1 the tail is that of quotients, which have already taken the start into account.
    is_blind = panel.is_singular & (scheme.equation.leading_power >= 1)
    return jnp.where(is_blind & (miss > _USUAL_MISS * tail), miss, tail)


def _rounding_of_time(scheme: PanelScheme, panel: Panel, states: Array) -> Array:
    """What it does to f. Near a singularity of f, no narrower panel would remove that noise."""
    t = scheme.times(panel, jnp.arange(2, dtype=states.dtype)).mean()
    state = states[..., scheme.points.degree // 2]
    drift = abs(jax.jvp(lambda t: scheme.equation.field(t, state), (t,), (t,))[1])
    return 4 * epsilon(states) * jnp.where(jnp.isfinite(drift), drift, 0)


def stiff_damping(scheme: PanelScheme, panel: Panel, memory: Array) -> Array:
    """The history cancels the Taylor term. A stiff equation leaves this part of their rounding."""
    return jnp.minimum(1, scheme.points.degree * memory / panel.width) ** scheme.orders(panel)[0]


def _missed_by_pieces(degree: int) -> float:
    """Of a power that a singular panel holds exactly, once that panel is cut for the check.

    Its outer pieces are polynomials, whose error follows from their distance to the singularity.
    """
    root = CHECK_GRADING**0.5
    return ((1 - root) / (1 + root)) ** degree / (4 * degree)


def edge_defects(scheme: PanelScheme, panel: Panel, solved: Trajectory) -> Array:
    """f less the polynomial for F, at both edges."""
    both = jnp.concatenate([solved.states, solved.rates[None]])
    at_edges = scheme.points.apply(lambda family: family.to_edges, both)
    times = scheme.times(panel, jnp.arange(2, dtype=both.dtype))
    return evaluate(scheme.equation.field, times, at_edges[:-1]) - at_edges[-1]


def response_time(
    scheme: PanelScheme, panel: Panel, states: Array, size: Array
) -> tuple[Array, Array]:
    """The time in which each component answers a change, up to the span, from df/du mid-panel.

    Also the rounding that reaches it from the other components. That is all there is of a
    component in which they cancel.
    """
    equation = scheme.equation
    middle = scheme.points.degree // 2
    t = scheme.times(panel, scheme.points.nodes(size.dtype)[middle])
    f = functools.partial(equation.field, t)
    state = states[..., middle]
    order = scheme.orders(panel).T
    tiny = jnp.finfo(size.dtype).tiny
    if equation.components == 1:
        rate = (_sizes_of_entries(f, state)[..., 0] ** (1 / order)).max(axis=-1)
        return jnp.minimum(scheme.memory_span, 1 / rate), jnp.zeros_like(size)

    size = jnp.maximum(size, tiny)
    span = equation.length**equation.alpha
    own = scheme.own_channel
    if equation.coupling is None:
        jacobian = _sizes_of_entries(f, state)
        terms = (jacobian * size).sum(axis=-1)
        received = terms[:, own] / (jnp.diagonal(jacobian[:, own]) + 1 / span)
        room = 16 * epsilon(size) * jnp.minimum(received, size.max())
    else:
        terms, room = probe_stiffness(f, state, own, size, span)
    rate = ((terms / size[:, None]) ** (1 / order)).max(axis=-1)
    return jnp.clip(1 / rate, tiny, scheme.memory_span), room


def _sizes_of_entries(f: Callable[[Array], Array], state: Array) -> Array:
    jacobian = abs(jax.jacfwd(f)(state))
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)
