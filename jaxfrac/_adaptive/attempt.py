"""What the error control asks of a solver, and what it gets back."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._panels import Closure, Panels, PanelScheme, Steering, Unknowns
from .._shooting import Record
from .._support.status import Status, code


class Notes(NamedTuple):
    """What a search carries from one attempt to the next.

    Attributes:
        slope: of the residual at the root, or 0 if it is not known.
        leftover: how far the iteration was from its end, as a part of the solution's size.
    """

    record: Record
    residual: Array
    slope: Array
    leftover: Array


class Attempt(NamedTuple):
    mesh: Panels
    solved: Unknowns
    status: Array
    notes: Notes


class Task(NamedTuple):
    """One attempt to make.

    Attributes:
        scheme: with `previous`, the problem. Unless `checking`, it is off by a few roundings.
        previous: the attempt to start from. Before the first its mesh is empty.
        checking: solve on `steering.plan` as it is. Otherwise choose a mesh.
    """

    scheme: PanelScheme
    previous: Attempt
    steering: Steering
    checking: Array
    wanted: Array


class Solver(eqx.Module):
    """One way to solve the collocation equations with their conditions."""

    closure: Closure

    @abc.abstractmethod
    def attempt(self, task: Task) -> Attempt: ...


def no_attempt(scheme: PanelScheme, free: Array, capacity: int, max_shots: int) -> Attempt:
    zero, unknown = jnp.zeros((), scheme.dtype), jnp.full_like(free, jnp.nan)
    notes = Notes(Record.empty(free, max_shots), unknown, jnp.zeros_like(free), zero)
    mesh = Panels.empty(capacity, scheme.dtype)
    return Attempt(mesh, scheme.blank(unknown, capacity), code(Status.INVALID_INPUT), notes)
