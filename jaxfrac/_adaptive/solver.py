"""What the error control asks of a solver, and what it gets back."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linearised import Closure
from .._march import Events, Steering, march
from .._panels import Panels, PanelScheme, Unknowns
from .._shooting import Record
from .._support.status import Status, code


class SearchState(NamedTuple):
    """What a search carries from one mesh to the next.

    Attributes:
        response: of the free values to the residual, as a matrix, or 0 if it is not known.
        leftover: how far the iteration was from its end, as a part of the solution's size.
        largest_response: in magnitude. A later secant, nearer the root, may span only rounding.
    """

    record: Record
    residual: Array
    response: Array
    leftover: Array
    largest_response: Array


class MeshSolution(NamedTuple):
    """The collocation equations, solved on one mesh. Nothing is known yet of its error."""

    mesh: Panels
    solved: Unknowns
    status: Array
    search: SearchState
    events: Events | None = None


class MeshRequest(NamedTuple):
    """One solve that is asked for.

    Attributes:
        scheme: with `previous`, the problem. Unless `checking`, it is off by a few roundings.
        previous: the solution to start from. Before the first its mesh is empty.
        checking: solve on `steering.plan` as it is. Otherwise choose a mesh.
    """

    scheme: PanelScheme
    previous: MeshSolution
    steering: Steering
    checking: Array
    wanted: Array


class Solver(eqx.Module):
    """One way to solve the collocation equations with their conditions."""

    closure: Closure

    @abc.abstractmethod
    def solve(self, task: MeshRequest) -> MeshSolution: ...


class ByMarching(Solver):
    """An initial value problem: one march for each mesh."""

    def solve(self, request: MeshRequest) -> MeshSolution:
        free = request.previous.solved.free
        y0, *derivatives = self.closure.initial_values(free)
        initial = jnp.where(request.wanted, y0, jnp.nan), *derivatives
        mesh, solved, _, status, events = march(request.scheme, free, initial, request.steering)
        return MeshSolution(mesh, solved, status, request.previous.search, events)


def unsolved(scheme: PanelScheme, free: Array, capacity: int, max_shots: int) -> MeshSolution:
    zero = jnp.zeros((), scheme.dtype)
    unknown = jnp.full_like(free, jnp.nan)
    response = jnp.zeros(2 * free.shape, scheme.dtype)
    state = SearchState(Record.empty(free, max_shots), unknown, response, zero, response)
    mesh = Panels.empty(capacity, scheme.dtype)
    events = Events.none(scheme.equation.event, scheme.equation.components, scheme.dtype)
    blank = scheme.blank(unknown, capacity)
    return MeshSolution(mesh, blank, code(Status.INVALID_INPUT), state, events)
