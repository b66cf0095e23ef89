"""`GlobalNewton` as a route: it starts `on_cutting_mesh`, and names the cause of a failure."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._linearised import PanelSystem
from .._problem import Guess
from .._support.arrays import epsilon, select
from .._support.status import Status, code, fail_unless, first_failure
from .._whole_span import CuttingTask, Ending, OnPanels, even_panels, meets_tol, on_cutting_mesh
from .conditioning import ROUNDINGS, has_thin_layer, undetermined
from .solver import MeshRequest, MeshSolution, SearchState, Solver


class ByGlobalNewton(Solver):
    """`tol` bounds the residual besides. Unless it `refines`, every request must have a plan."""

    guess: Guess
    tol: Array | None
    max_iterations: int = eqx.field(static=True)
    refines: bool = eqx.field(static=True, default=True)

    def solve(self, request: MeshRequest) -> MeshSolution:
        task = CuttingTask(
            scheme=request.scheme,
            closure=self.closure,
            steering=request.steering,
            tol=self.tol,
            max_steps=self.max_iterations,
            refines=self.refines,
            keeps_mesh=request.checking,
            is_first=request.previous.mesh.count == 0,
            has_own_guess=not self.guess.is_default,
        )
        start = self._start(request, request.wanted & task.is_first)
        mesh = select(request.checking, request.steering.plan, start.mesh)
        record = request.previous.search.record
        found, ending = on_cutting_mesh(task, mesh, start, record, request.wanted)
        return _concluded(task, found, ending)

    def _start(self, request: MeshRequest, from_guess: Array) -> OnPanels:
        """The previous solution, or else the guess on a mesh that resolves it.

        After a check that missed, the previous mesh is the halved one, and counts as such toward
        `max_panels`.
        """
        scheme = request.scheme
        mesh = request.steering.plan
        if self.refines:
            even = even_panels(scheme, request.steering, jumps=jnp.zeros(0, scheme.dtype))
            mesh = self.guess.resolved_on(scheme, even, from_guess)
        guessed = self.guess.on_panels(PanelSystem(scheme, mesh, self.closure).only_if(from_guess))
        previous = OnPanels(request.previous.mesh, request.previous.solved)
        return select(from_guess, OnPanels(mesh, guessed), previous)


def _concluded(task: CuttingTask, found: OnPanels, ending: Ending) -> MeshSolution:
    system = PanelSystem(task.scheme, found.mesh, task.closure)
    rtol = task.steering.rtol
    residual = system.conditions(found.solved)
    search = SearchState(
        record=ending.record,
        residual=residual,
        response=ending.response,
        # The estimate counts rounding by itself.
        leftover=jnp.maximum(ending.leftover - ROUNDINGS * epsilon(rtol), 0),
        largest_response=abs(ending.response),
    )

    has_stalled = ending.status == code(Status.STALLED)
    is_too_thin = has_stalled & has_thin_layer(system, found.solved, rtol)
    status = jnp.where(is_too_thin, code(Status.SINGULARITY), ending.status)
    is_met = jnp.isfinite(residual).all() & meets_tol(residual, task.tol)
    status = first_failure(status, fail_unless(is_met, Status.STALLED))
    if not task.refines:  # no estimate follows, which would tell
        _, typical = system.typical_sizes(found.solved)
        is_fixed = (undetermined(system, found.solved, search, bounds_decay=False) < typical).all()
        status = first_failure(status, fail_unless(is_fixed, Status.ILL_CONDITIONED))
    return MeshSolution(found.mesh, found.solved, status, search)
