"""Delayed values y(t - lag(t)), read from the polynomials of the whole span.

Before t0 this term gives y(t0), which is the default history. `WithHistory` gives f any other.

If y holds (t - b)^p, then F does once t - lag passes b, and y gains the power p + alpha there. So
the first *images* of t0 and of the breaks become breaks too. Later ones are smoother, and the
moving mesh finds those that matter.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Equation
from .._local_error import Bracket, zoom_in
from .._support.arrays import epsilon
from .._support.derivatives import constant, differentiable_if, root_of
from .._support.loops import scan
from .._whole_span import Functional, Iterate, MeshEquations, Node

# Whole generations of images are added up to this many. The first always is.
_MOST_IMAGES = 5
_MOST_ZOOMS = 16  # each gains 4 bits
# A delayed time within so many roundings of t0 is t0. Below order 1, y is steep there.
_MARGIN = 16


class Delayed(Functional):
    """A channel for each delay. The images follow so many `given_breaks`."""

    given_breaks: int = eqx.field(static=True)

    def channels(self, equation: Equation) -> int:
        return equation.delays.count

    def at_node(self, equations: MeshEquations, x: Iterate, node: Node, row: Array | None) -> Array:
        equation = equations.equation
        mesh = equations.mesh
        elapsed = (mesh.edges[node.panel] + node.place * mesh.widths[node.panel]) * equation.length
        lags = equation.delays.lags(equations.times_in(node.panel, node.place[None])[0])
        delayed = elapsed - lags
        margin = _MARGIN * epsilon(elapsed) * elapsed
        curve = equations.curve(x)
        values = jax.vmap(curve.at, (None, 0))(equation.t0, jnp.where(delayed > margin, delayed, 0))
        # A negative delay that lies between the times at which the call checked for one.
        return jnp.where(lags[:, None] >= -margin, values, jnp.nan).ravel()

    def between_nodes(
        self, equations: MeshEquations, x: Iterate, panel: Array, places: Array, polynomial: Array
    ) -> Array:
        def at(place: Array) -> Array:
            return self.at_node(equations, x, Node(panel, place), None)

        return jax.vmap(at, out_axes=1)(places)

    def follow_breaks(self, equation: Equation, breaks: Array) -> Array:
        def follow(times: Array, image: _Image) -> tuple[Array, None]:
            time = constant(times[image.index])
            is_inside = time < equation.t1
            cause = differentiable_if(is_inside, (equation.delays.lags, times[image.source]))
            moving = root_of(_miss, (*cause, image.delay, is_inside), time)
            return times.at[image.index].set(moving), None

        images = _images(self.given_breaks, equation.delays.count)
        return scan(follow, jnp.append(equation.t0, breaks), images)[0][1:]


class _Image(NamedTuple):
    """Of the time `source` under a `delay`. Both indices count t0, the breaks and the images."""

    index: Array  # type: ignore[assignment]
    source: Array
    delay: Array


def count_images(breaks: int, delays: int) -> int:
    return len(_images(breaks, delays).index)


def with_images(equation: Equation, breaks: Array | None) -> Array:
    """The `breaks` and then their images, as constants. One that is not in the span is at t1."""
    given = jnp.zeros(0, equation.alpha.dtype) if breaks is None else breaks
    equation = constant(equation)
    images = _images(len(given), equation.delays.count)

    def find(times: Array, image: _Image) -> tuple[Array, None]:
        time = _first_passage(equation, times[image.source], image.delay)
        return times.at[image.index].set(time), None

    count = len(images.index)
    times = jnp.pad(jnp.append(equation.t0, constant(given)), (0, count))
    return jnp.append(given, scan(find, times, images)[0][-count:])


def _images(breaks: int, delays: int) -> _Image:
    """By generations. Constant delays commute, so none follows one that is later in their list."""
    found: list[tuple[int, int, int]] = []
    generation = [(index, 0) for index in range(1 + breaks)]
    while True:
        pairs = [(source, k) for source, last in generation for k in range(last, delays)]
        if found and len(found) + len(pairs) > _MOST_IMAGES:
            return _Image(*np.array(found, np.int32).T)
        new = [(index, *pair) for index, pair in enumerate(pairs, 1 + breaks + len(found))]
        found += new
        generation = [(index, delay) for index, _, delay in new]


def _first_passage(equation: Equation, source: Array, delay: Array) -> Array:
    """The first time at which t - lag(t) passes the `source`, by the test of `WithHistory`."""

    def narrow(times: Array, strength: Array, _: Array) -> tuple[Bracket, Array]:
        is_before = times < source + jax.vmap(equation.delays.lags)(times)[:, delay]
        has_passed = is_before[1:] != is_before[0]
        cell = has_passed.argmax()
        bracket = Bracket(times[cell], times[cell + 1], strength, has_passed.any())
        return bracket, bracket.is_found & ~bracket.is_one_rounding

    low = equation.t0 + epsilon(source) * equation.length
    last = zoom_in(narrow, low, equation.t1, _MOST_ZOOMS, source < equation.t1)
    return jnp.where(last.is_found, last.high, equation.t1)


def _miss(given: tuple, t: Array) -> Array:
    """Its root is an image. One that is not inside the span stays where it is."""
    lags, source, delay, is_inside = given
    return t - jnp.where(is_inside, lags(t)[delay] + source, 0)
