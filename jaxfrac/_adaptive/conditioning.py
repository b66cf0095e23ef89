"""The error that a small residual can hide, where the conditions hardly determine y.

With r the residual, e its rounding, and R the response of the free values to it, those are known
only to within |R| (|r| + e).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._boundary import Coupled, Readings
from .._linearised import PanelSystem
from .._local_error import response_time, stiff_damping
from .._panels import Unknowns
from .._problem import Bounded
from .._support.arrays import epsilon, never_zero
from .solver import SearchState

ROUNDINGS = 8  # of the residual's scale
_HARDLY_FELT = 1 / 16
_THIN = 100  # a failure is blamed on a layer only if the span is this many times as wide


class _End(NamedTuple):
    """What the conditions read, and how rounding blurs that at t1.

    Attributes:
        terms: the size of those that make up y.
        quickest: the shortest time in which y can change by its rounding.
    """

    readings: Readings
    size: Array
    terms: Array
    quickest: Array
    rounding: Array  # of the residual

    @classmethod
    def of(cls, system: PanelSystem, solved: Unknowns) -> "_End":
        closure = system.closure
        scheme = system.scheme
        assert isinstance(closure, Bounded)
        curve = system.curve(solved)
        last = system.mesh.count - 1
        panel = system.mesh.at(last)
        states = solved.states[last]
        size = curve.size
        memory, _ = response_time(scheme, panel, states, size)
        damping = stiff_damping(scheme, panel, memory)
        readings = closure.read(scheme, curve, solved)
        boundary = closure.boundary
        # A stiff equation makes I^alpha F cancel the initial values at each node. That damps the
        # rounding of y, but its slope has the rounding of those terms over the nodes' spacing.
        length = scheme.equation.length
        terms = size + abs(readings.initial[1]) * length if len(readings.initial) > 1 else size
        # In a wave they cancel too, and nothing damps their rounding.
        rounded = jnp.maximum(size, terms / 2)
        at_end = jnp.maximum(rounded * damping, abs(states[0]).max(axis=-1))
        quickest = jnp.maximum(memory, panel.width / scheme.points.degree**2)
        scale = boundary.residual_scale(readings, at_end, length, terms / quickest)
        if boundary.probes is not None:
            scale = jnp.maximum(scale, boundary.residual_scale(readings, at_end, quickest))
        return cls(readings, size, terms, quickest, ROUNDINGS * epsilon(size) * scale)


def undetermined(
    system: PanelSystem, solved: Unknowns, search: SearchState, bounds_decay: bool
) -> Array:
    """How far the free values can move within the residual that is left, and its rounding.

    If it `bounds_decay`, it does not rely on the search alone for R.
    """
    end = _End.of(system, solved)
    doubt = abs(search.residual) + end.rounding
    by_search = (search.largest_response * doubt).sum(axis=1)
    if not bounds_decay:
        return by_search
    return jnp.maximum(by_search, _after_decay(system, solved, end, doubt))


def _after_decay(system: PanelSystem, solved: Unknowns, end: _End, doubt: Array) -> Array:
    """The same from the least that R can be, for a component that decays stiffly.

    Its end hardly feels its start, and the R of a search may be far too small. A secant measures
    only the errors of its shots. On Gauss's points a spurious mode grows toward the end, meets the
    condition in place of y, and shows only in the tail of the last panel.

    It serves where each component has one free value and a condition of its own.
    """
    closure = system.closure
    scheme = system.scheme
    last = system.mesh.count - 1
    assert isinstance(closure, Bounded)
    channels, components = solved.states.shape[1:3]
    mixes_components = components > 1 and isinstance(closure.boundary, Coupled)
    if channels > 1 or len(solved.free) != components or mixes_components:
        return jnp.zeros_like(solved.free)
    equation = scheme.equation
    middle, _ = system.mesh.locate(equation.t0, equation.length / 2)
    jacobians = [_jacobian(system, solved, index) for index in (middle, last)]
    slowest = jnp.maximum(*(_time_of_decay(each, equation.alpha) for each in jacobians))
    # The two parts of a Mittag-Leffler function: a power, and a wave that dies unless alpha is 2.
    decays = equation.length / slowest
    alpha = equation.alpha
    felt = decays**-alpha + jnp.exp(jnp.cos(jnp.pi / jnp.maximum(alpha, 1)) * decays / 2)
    if components > 1:
        felt += _passed_on(jacobians[0], never_zero(end.size))

    scale = functools.partial(
        closure.boundary.residual_scale, end.readings, end.size, equation.length
    )
    if scheme.points.gauss is not False:
        shape = scheme.points.apply(lambda family: family.to_legendre, solved.states[last, 0])
        tail = abs(shape[:, -2:]).sum(axis=-1)
        # The slope is an integral of F, which has that tail times df/dy.
        slope = end.terms / end.quickest * jnp.maximum(end.quickest / slowest, 1) ** equation.alpha
        of_mode = tail / never_zero(end.terms) * scale(slope)
        doubt += jnp.where(scheme.points.pick(lambda family: family.gauss), of_mode, 0)
    least = closure.free_scale(end.size, equation.length) * doubt / never_zero(felt * scale())
    return jnp.where(felt < _HARDLY_FELT, least, 0)


def has_thin_layer(system: PanelSystem, solved: Unknowns, rtol: Array) -> Array:
    """Too thin for `rtol`: in a layer of width w, terms that are 1 / w times y must cancel.

    The slope at t0 shows its width. If rounding has spoiled that, df/du does.
    """
    size = system.curve(solved).size
    length = system.scheme.equation.length
    by_slope = abs(solved.free / system.closure.free_scale(size, length)).max()
    # On a narrow panel, df/du may be large only because a coefficient is singular.
    widest = system.mesh.masked(system.mesh.all.width).argmax()
    width, _ = response_time(system.scheme, system.mesh.at(widest), solved.states[widest], size)
    return jnp.fmax(by_slope, length / width.min()) > jnp.maximum(_THIN, rtol / epsilon(rtol))


def _jacobian(system: PanelSystem, solved: Unknowns, index: Array) -> Array:
    """df/dy in the middle of one panel."""
    scheme = system.scheme
    middle = scheme.points.degree // 2
    t = scheme.times(system.mesh.at(index), scheme.points.nodes(scheme.dtype)[middle])
    state = solved.states[index, ..., middle]
    return jax.jacfwd(lambda y: scheme.equation.field(t, y))(state)[:, 0]


def _time_of_decay(jacobian: Array, alpha: Array) -> Array:
    """Of each component by itself. It is infinite unless its own df/dy is negative."""
    rate = -jnp.diagonal(jacobian)
    return jnp.where(rate > 0, rate ** (-1 / alpha), jnp.inf)


def _passed_on(jacobian: Array, sizes: Array) -> Array:
    """The part of its start that each component hands to the others as it decays."""
    shares = abs(jacobian) / sizes[:, None] * sizes
    to_others = jnp.where(jnp.eye(len(sizes), dtype=bool), 0, shares).sum(axis=0)
    return to_others / abs(jnp.diagonal(jacobian))
