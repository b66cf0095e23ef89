"""Panels of any width, in arrays of a fixed capacity.

A panel's position is an offset from its anchor: t0, or the last break before it. So panels can
crowd toward a break more closely than times there can be told apart.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._support.arrays import Tree, epsilon, select

_ONE_SWEEP = 32  # XLA sums so many in one kernel
_SLIVER = 256  # roundings, which are too few for a panel
_BLUR = 64  # roundings


class Panel(NamedTuple):
    """It runs from `anchor + offset` for `width`."""

    anchor: Array
    offset: Array
    width: Array

    @classmethod
    def after(cls, anchor: Array, width: Array, is_kink: bool = False) -> "Panel":
        """The first at an anchor. A negligible offset marks one where F is continuous."""
        return cls(anchor, jnp.full_like(anchor, is_kink * _kink_offset(anchor)), width)

    @property
    def is_at_anchor(self) -> Array:
        """Whether it starts at its anchor, where the solution holds powers of the offset."""
        return self.is_singular | (self.offset == _kink_offset(self.offset))

    @property
    def is_singular(self) -> Array:
        """Whether F may jump there, so that the lowest of those powers is the order."""
        return self.offset == 0

    def narrowest(self, t0: Array) -> Array:
        """The least width at this position that leaves room for a few more cuts."""
        eps = epsilon(self.offset)
        tiny = float(jnp.finfo(self.offset.dtype).tiny)
        # The history follows widths down to 1/64 of this, and a check cuts deepest at an anchor.
        of_history = eps * (self.anchor - t0) * jnp.where(self.is_at_anchor, 1, 1 / 16)
        return jnp.maximum(of_history + 64 * eps * self.offset, tiny / eps)

    def is_too_narrow_to_halve(self, t0: Array) -> Array:
        return self.width < 2 * self.narrowest(t0)


def blur(t: Array, t0: Array) -> Array:
    """Times this close count as one, as sums of the same delays in another order should."""
    return lax.stop_gradient(_BLUR * epsilon(t) * (abs(t) + abs(t0)))


def _kink_offset(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) ** 0.7


def _running_total(counts: Array) -> Array:
    """Their cumulative sum. At the usual capacity this takes two kernels, and XLA's own seven."""
    side = math.isqrt(len(counts)) + 1
    if side > _ONE_SWEEP:
        return jnp.cumsum(counts, dtype=jnp.int32)
    rows = jnp.pad(counts, (0, side**2 - len(counts))).reshape(side, side)
    rows = lax.optimization_barrier(rows)  # or XLA finds each count again for each sum
    up_to = np.tri(side, dtype=bool)
    in_row = jnp.where(up_to, rows[:, None], 0).sum(axis=-1, dtype=jnp.int32)
    of_earlier_rows = jnp.where(~up_to.T, in_row[None, :, -1], 0).sum(axis=-1, dtype=jnp.int32)
    return (of_earlier_rows[:, None] + in_row).ravel()[: len(counts)]


class Panels(NamedTuple):
    """A mesh: the first `count` entries of the arrays in `all`. The rest mean nothing."""

    all: Panel
    count: Array  # type: ignore[assignment]

    @classmethod
    def empty(cls, capacity: int, dtype: np.dtype) -> "Panels":
        zeros = jnp.zeros(capacity, dtype)
        return cls(Panel(zeros, zeros, zeros), jnp.int32(0))

    @classmethod
    def between(cls, t0: Array, offsets: Array) -> "Panels":
        """The panels between these distances from t0."""
        anchors = jnp.broadcast_to(t0, len(offsets) - 1)
        return cls(Panel(anchors, offsets[:-1], jnp.diff(offsets)), jnp.int32(len(anchors)))

    @property
    def capacity(self) -> int:
        return self.all.width.shape[-1]

    @property
    def live(self) -> Array:
        return jnp.arange(self.capacity) < self.count

    def is_at_limit(self, t0: Array) -> Array:
        """Whether a panel cannot be halved, or the panels crowd toward an inner time."""
        _, offset, width = self.all
        crowded = width < epsilon(offset) ** 0.5 * offset
        return (self.live & (crowded | self.all.is_too_narrow_to_halve(t0))).any()

    def at(self, index: Array) -> Panel:
        return jax.tree.map(lambda x: x[index], self.all)

    def masked(self, values: Array, padding: Array | float = 0) -> Array:
        """`values`, whose first axis is the panel, with `padding` past the last one."""
        return jnp.where(self.live.reshape(-1, *[1] * (values.ndim - 1)), values, padding)

    def repeating_last(self, tree: Tree) -> Tree:
        """Arrays over the panels, with the last panel's entry in place of the padding."""
        index = jnp.clip(jnp.arange(self.capacity), 0, jnp.maximum(self.count - 1, 0))
        return jax.tree.map(lambda x: x[index], tree)

    @jax.jit
    def locate(self, anchor: Array, offset: Array | float) -> tuple[Array, Array]:
        """The panel that holds the time `anchor + offset`, and the place in it, from 0 to 1."""

        def count_before(index: Array | np.ndarray, anchors: Array, offsets: Array) -> Array:
            """Of the panels with these numbers, how many start before that time."""
            is_past = (anchor - anchors) + offset > offsets
            return (is_past & (index < self.count)).sum(dtype=jnp.int32)

        # Two sweeps of the square root's length take no loop, which a bisection would.
        stride = 1 if self.capacity <= _ONE_SWEEP else math.isqrt(self.capacity) + 1
        anchors, offsets, _ = self.all
        numbers = np.arange(stride, self.capacity, stride, dtype=np.int32)
        index = stride * count_before(numbers, anchors[stride::stride], offsets[stride::stride])
        if stride > 1:
            within = index + np.arange(1, stride + 1, dtype=np.int32)
            index += count_before(within, anchors[within], offsets[within])
        panel = self.at(index)
        return index, ((anchor - panel.anchor) + offset - panel.offset) / panel.width

    @jax.jit
    def cut(self, pieces: Array, grading: Array) -> "Panels":
        """Cut each panel into `pieces`, where 0 joins it to the one before.

        A `grading` of 1 cuts evenly. Below 1, each cut is that much nearer the left edge than the
        last. A negative one does the same toward the right edge. `count` may pass the capacity.
        """
        ends = _running_total(self.masked(pieces))
        new = np.arange(self.capacity, dtype=np.int32)
        passed = _running_total(jnp.zeros_like(new).at[ends].add(1, mode="drop"))
        parent = jnp.minimum(passed, self.count - 1)
        # As one table, since each lookup would be a kernel.
        columns = (*self.all, grading, pieces, ends - pieces)
        table = jnp.stack([column.astype(grading.dtype) for column in columns], axis=-1)
        *of_parent, grading, total, first = table[parent].T
        old = Panel(*of_parent)
        place = new.astype(grading.dtype) - first

        def edge(k: Array) -> Array:
            near = jnp.exp(jnp.log(abs(grading)) * jnp.where(grading > 0, total - k, k))
            graded = jnp.where(grading > 0, near, 1 - near)
            fraction = jnp.where((grading == 1) | (k == 0) | (k == total), k / total, graded)
            return old.offset + fraction * old.width

        offset = edge(place)
        # A piece runs up to the next, or to the end of the last old panel that it covers.
        following = jnp.where(new + 1 < ends[-1], jnp.roll(parent, -1), self.count)
        end_of_last = (self.all.offset + self.all.width)[jnp.maximum(following - 1, parent)]
        end = jnp.where(place + 1 < total, edge(place + 1), end_of_last)
        return Panels(Panel(old.anchor, offset, end - offset), ends[-1])

    def with_kink_at(self, t: Array) -> "Panels":
        """With one more anchor, at which F is continuous. An edge that is nearly there moves."""
        index, x = self.locate(t, 0.0)
        old = self.at(index)
        numbers = jnp.arange(self.capacity)
        sliver = _SLIVER * epsilon(t) * (abs(t) + old.offset) / old.width
        split = (numbers == index) & (x > sliver) & (x < 1 - sliver)
        mesh = self.cut(1 + split.astype(jnp.int32), jnp.ones_like(self.all.width))
        anchor, offset, width = mesh.all
        first = index + (x > sliver)

        ends = ((anchor - t) + offset) + width
        starts = jnp.where(numbers == first, _kink_offset(t), jnp.roll(ends, 1))
        later = Panel(jnp.full_like(anchor, t), starts, ends - starts)
        earlier = mesh.all._replace(
            width=jnp.where(numbers == first - 1, (t - anchor) - offset, width)
        )
        return Panels(
            select((numbers >= first) & (anchor == old.anchor), later, earlier), mesh.count
        )

    @jax.jit
    def moving_with(self, t0: Array, t1: Array, breaks: Array) -> "Panels":
        """The same mesh, with the derivative that keeps its edges on these times.

        The panels between two anchors stretch evenly. An anchor that is none of them stays put.
        """
        mesh = lax.stop_gradient(self)
        given = jnp.concatenate([t0[None], t1[None], breaks])
        anchor = mesh.masked(mesh.all.anchor, lax.stop_gradient(t1))
        following = jnp.append(anchor[1:], lax.stop_gradient(t1))
        stop = lax.cummin(jnp.where(following > anchor, following, jnp.inf), reverse=True)

        def motion(times: Array) -> Array:
            matches = times[:, None] == lax.stop_gradient(given)
            change = (given - lax.stop_gradient(given))[matches.argmax(axis=1)]
            return jnp.where(matches.any(axis=1), change, 0)

        stretch = 1 + (motion(stop) - motion(anchor)) / (stop - anchor)
        offset = mesh.all.offset * stretch
        width = mesh.all.width * stretch
        return Panels(Panel(mesh.all.anchor + motion(anchor), offset, width), mesh.count)
