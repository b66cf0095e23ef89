"""Delayed values y(t - lag(t)), read from the polynomials of the whole span.

Before t0 this term gives y(t0), which is the default history. `WithHistory` gives f any other.

If y holds (t - b)^p, then F does once t - lag passes b, and y gains the power p + alpha there. So
the first *images* of t0 and of the breaks become breaks too. Later ones are smoother, and the
moving mesh finds those that matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._discretisation import Equation
from .._local_error import Bracket, zoom_in
from .._support.arrays import all_finite, epsilon, select
from .._support.derivatives import constant, differentiable_if, root_of
from .._support.loops import repeat_while, scan
from .._whole_span import NO_BREAK, Functional, Iterate, MeshEquations, Node

_USUAL_IMAGES = 5
_SAMPLES = 256  # across the span, in the search for an image
_MOST_ZOOMS = 16  # each gains 4 bits
# A delayed time within so many roundings of t0 is t0. Below order 1, y is steep there.
_MARGIN = 16


class Images(NamedTuple):
    """Of t0, of the given breaks and of each other, in that order. Spare ones are at t1.

    Attributes:
        sources, delays: for each, the number of the time that it is an image of, and of the delay.
    """

    sources: Array
    delays: Array


class Delayed(Functional):
    """A channel for each delay. Its `images` are the last of the problem's breaks."""

    images: Images

    def channels(self, equation: Equation) -> int:
        return equation.delays.count

    def at_node(self, equations: MeshEquations, x: Iterate, node: Node, row: Array | None) -> Array:
        equation = equations.equation
        mesh = equations.mesh
        elapsed = (mesh.edges[node.panel] + node.place * mesh.widths[node.panel]) * equation.length
        lags = equation.delays.lags(equations.times_in(node.panel, node.place[None])[0])
        delayed = elapsed - lags
        margin = _MARGIN * epsilon(elapsed) * elapsed
        if equation.algebraic is not None:  # y can jump, so an edge reads its own panel's side
            inward = jnp.where(node.place == 0, 1, jnp.where(node.place == 1, -1, 0))
            rounding = epsilon(elapsed) * (elapsed + abs(equation.t0))
            delayed += inward.astype(delayed.dtype) * 2 * _MARGIN * rounding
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
        def follow(times: Array, image: tuple[Array, Array, Array]) -> tuple[Array, None]:
            number, source, delay = image
            time = constant(times[number])
            is_inside = time < equation.t1
            cause = differentiable_if(is_inside, (equation.delays.lags, times[source]))
            return times.at[number].set(root_of(_miss, (*cause, delay, is_inside), time)), None

        numbers = np.arange(1 + len(breaks))[-len(self.images.sources) :]
        return scan(follow, jnp.append(equation.t0, breaks), (numbers, *self.images))[0][1:]

    def loose_jumps(self, equations: MeshEquations, x: Iterate) -> Array:
        """Where a history that ends away from y(t0) is left at no break, for want of images."""
        equation = equations.equation
        mesh = equations.mesh
        if equation.delays.history is None:
            return super().loose_jumps(equations, x)
        assert mesh.break_numbers is not None
        gap = abs(equation.delays.history(equation.t0) - equations.y0(x))[: len(x.density)]
        has_jump = ~(gap <= epsilon(gap) ** 0.75 * equations.sizes(x)[: len(gap)]).all()
        times = equations.times(mesh.nodes)
        delayed = times[:, None] - (equation.t0 + jax.vmap(equation.delays.lags)(times))
        follows_break = jnp.pad(
            mesh.break_numbers[:-1, None] != NO_BREAK, [(0, 0), (0, mesh.degree - 1)]
        )
        crosses = (delayed[1:] < 0) != (delayed[:-1] < 0)
        is_loose = has_jump & crosses & ~follows_break.reshape(-1, 1)[1:]
        return jnp.where(is_loose, delayed[1:], 0).ravel()


def count_images(breaks: int, delays: int) -> int:
    return max(_USUAL_IMAGES, (1 + breaks) * delays)


class _Search(NamedTuple):
    """`found` of the `times` are known. Next comes `source` under `delay`, after `low`."""

    times: Array
    images: Images
    found: Array
    source: Array
    delay: Array
    low: Array


def with_images(equation: Equation, breaks: Array | None) -> tuple[Array, Images]:
    """The `breaks` and then their images, as constants. The earlier generations come first."""
    given = jnp.zeros(0, equation.alpha.dtype) if breaks is None else breaks
    equation = constant(equation)
    count = count_images(len(given), equation.delays.count)
    times = jnp.hstack([equation.t0, constant(given), jnp.full(count, equation.t1)])
    start = equation.t0 + epsilon(times) * equation.length

    def step(search: _Search, _: None, going: Array) -> tuple[_Search, None, Array]:
        times, images, found, source, delay, low = search
        passage = _next_passage(equation, times[source], delay, low, going)
        with_image = search._replace(
            times=times.at[found].set(passage.high),
            images=Images(images.sources.at[found].set(source), images.delays.at[found].set(delay)),
            found=found + 1,
            low=passage.high,
        )
        # Constant delays commute, so none follows one that is later in their list.
        is_last = delay + 1 == equation.delays.count
        moved_on = search._replace(
            source=jnp.where(is_last, source + 1, source),
            delay=jnp.where(is_last, images.delays[source + 1], delay + 1),
            low=start,
        )
        search = select(passage.is_found, with_image, moved_on)
        return search, None, (search.found < len(times)) & (search.source < search.found)

    zero = jnp.int32(0)
    blank = jnp.zeros(len(times), jnp.int32)
    first = _Search(times, Images(blank, blank), zero + 1 + len(given), zero, zero, start)
    wanted = all_finite(times)
    last, _ = repeat_while(step, first, None, wanted)
    return jnp.append(given, last.times[-count:]), Images(*(x[-count:] for x in last.images))


def _next_passage(
    equation: Equation, source: Array, delay: Array, low: Array, wanted: Array
) -> Bracket:
    """Of the first time after `low` at which t - lag passes `source`, as `WithHistory` tests."""

    def narrow(times: Array, strength: Array, _: Array) -> tuple[Bracket, Array]:
        is_before = times < source + jax.vmap(equation.delays.lags)(times)[:, delay]
        has_passed = is_before[1:] != is_before[0]
        cell = has_passed.argmax()
        bracket = Bracket(times[cell], times[cell + 1], strength, has_passed.any())
        return bracket, bracket.is_found & ~bracket.is_one_rounding

    coarse, _ = narrow(jnp.linspace(low, equation.t1, _SAMPLES), low, low)
    return zoom_in(narrow, coarse.low, coarse.high, _MOST_ZOOMS, wanted & coarse.is_found)


def _miss(given: tuple, t: Array) -> Array:
    """Its root is an image. One that is not inside the span stays where it is."""
    lags, source, delay, is_inside = given
    return t - jnp.where(is_inside, lags(t)[delay] + source, 0)
