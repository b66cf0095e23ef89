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


def local_error(
    scheme: PanelScheme,
    panel: Panel,
    solved: Trajectory,
    start: Array,
    initial: Initial,
    size: Array,
    about: tuple[Array, Array] | None = None,
) -> LocalError:
    """`start` is y at the left edge, and `size` is the largest |y| known.

    If `solved` is a derivative, `about` has the states of y, and the derivative's `edge_defects`.
    """
    points = scheme.points
    alpha = scheme.equation.leading_power
    y = solved.states[0]
    smooth = quotients(points.nodes(y.dtype), panel.is_singular, alpha, start, y)
    # At an anchor the coefficients fall slowly, so those past the last add up to more.
    shapes = jnp.where(panel.is_singular & (alpha[:, None] < 1), smooth, y)
    shapes *= jnp.where(panel.is_at_anchor, 4, 1)
    both = abs(points.apply(lambda family: family.to_legendre, jnp.stack([shapes, solved.rates])))
    y_tail, rate_tail = both[..., -2:].sum(-1)
    middle = points.degree // 2
    decay = jnp.minimum(1, rate_tail / both[1, :, middle - 2 : middle].sum(-1))

    # Below order 1 the quotients have already taken the start into account.
    layer = abs(points.apply(lambda family: family.to_edges[:1], y)[:, 0] - start)
    shows_layer = panel.is_singular & (alpha >= 1) & (layer > _USUAL_MISS * y_tail)
    y_tail = jnp.where(shows_layer, layer, y_tail)

    if about is None:
        power = jnp.where(panel.is_singular & (alpha < 1), abs(y[:, -1] - start), 0)
        y_tail = jnp.maximum(y_tail, _missed_by_pieces(points.degree) * power)

    states, defect = about or (solved.states, edge_defects(scheme, panel, solved))
    times = scheme.times(panel, jnp.arange(2, dtype=y.dtype))
    usual = _USUAL_MISS * rate_tail
    hidden = jnp.where(jnp.isfinite(defect), abs(defect), 0).max(axis=-1) - usual

    memory, room = response_time(scheme, panel, states, size)
    lasting = jnp.where(rate_tail > 0, rate_tail * decay, 0) * scheme.response(
        panel, memory, panel.width / 8
    )
    hidden *= scheme.response(panel, memory, panel.width * points.nodes(y.dtype)[0])
    damping = stiff_damping(scheme, panel, memory)
    taylor = abs(scheme.taylor_terms(panel, initial)[0, :, -1])
    noise = epsilon(y) * (16 * abs(y).max(axis=-1) + 4 * taylor * damping)
    # Near a singularity of f, rounding t is noise that no narrower panel would remove.
    t = times.mean()
    state = states[..., middle]
    drift = abs(jax.jvp(lambda t: scheme.equation.field(t, state), (t,), (t,))[1])
    across = scheme.response(panel, memory, panel.width)
    noise += 4 * epsilon(y) * jnp.where(jnp.isfinite(drift), drift, 0) * across
    return LocalError(
        jnp.maximum(y_tail, jnp.maximum(lasting, hidden)),
        noise * jnp.where(panel.is_at_anchor, 16, 1) + room,
        across,
        memory,
        usual,
    )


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
