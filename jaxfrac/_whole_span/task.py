"""What a solve of the whole span is given, where it starts, and what it finds."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linearised import PanelSystem
from .._panels import PanelScheme
from .._problem import Bounded, Goal, Guess
from .._shooting import Record
from .._support.status import Status, fail_unless
from .meshes import Mesh
from .problem import SpanProblem
from .residual import MeshEquations
from .term import Iterate
from .verdict import meets_tol


class Task(eqx.Module):
    """Nothing here has a derivative.

    Attributes:
        guess: None for an initial value problem.
        tol: bounds the residual of the conditions besides, or is None.
        samples: f is checked at so many times across the span.
        max_steps: of Newton's method on one mesh.
    """

    problem: SpanProblem
    guess: Guess | None
    goal: Goal
    tol: Array | None
    samples: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    @property
    def first_free(self) -> Array:
        return jnp.zeros(0, self.goal.rtol.dtype) if self.guess is None else self.guess.free

    def empty_record(self) -> Record:
        return Record.empty(self.first_free, self.max_steps)

    def iteration_tolerance(self, share: float) -> Array:
        """That `share` of rtol. To meet a `tol`, iterations go on until rounding stops them."""
        return share * self.goal.rtol * (self.tol is None)

    def status_of_conditions(self, residual: Array) -> Array:
        return fail_unless(meets_tol(residual, self.tol), Status.STALLED)

    def start(self, equations: MeshEquations) -> Iterate:
        """The user's guess, or else the solution for f = 0."""
        problem = self.problem
        x = equations.consistent(self.first_free, None)
        if self.guess is not None and not self.guess.is_default:
            x = equations.with_functionals(self._guessed(equations, x))
        elif problem.equation.algebraic is not None:
            x = problem.terms[0].from_level(equations, x, self._level)
        else:
            return x
        return x._replace(density=equations.rates(x))

    def has_strayed(self, equations: MeshEquations, x: Iterate) -> Array | bool:
        """A function as the guess may choose any branch."""
        if self.guess is not None and self.guess.function is not None:
            return False
        return self.problem.terms[0].has_strayed(equations, x)

    @property
    def _level(self) -> Array:
        """The user's guess for y(t0)."""
        if isinstance(self.problem.conditions, tuple):
            return self.problem.conditions[0]
        if self.guess is None or self.guess.level is None:
            return jnp.zeros_like(self.problem.equation.alpha)
        return self.guess.level

    def _guessed(self, equations: MeshEquations, x: Iterate) -> Iterate:
        """With y and its derivatives from the guess."""
        problem = self.problem
        mesh = equations.mesh
        assert problem.boundary is not None and self.guess is not None
        if problem.has_two_ends:
            if self.guess.function is None:
                return x
            y = jax.vmap(self.guess.function, out_axes=1)(equations.times(mesh.nodes))
            return problem.terms[0].from_function(equations, x, y.reshape(x.y.shape))
        # What a guess needs of an equation is the same for all kinds and terms.
        plain = dataclasses.replace(
            problem.equation, kind=None, parameters=0, delays=None, integrals=()
        )
        scheme = PanelScheme.of(plain, mesh.points)
        system = PanelSystem(scheme, mesh.panels(problem.equation), Bounded(problem.boundary))
        for index, values in enumerate(jnp.moveaxis(self.guess.on_panels(system).states, 0, 2)):
            x = x.with_term(index, values)
        return x


class Found(NamedTuple):
    """A solution on the fine `mesh`, or the best attempt at one.

    Attributes:
        sizes: against which the linear solver measures the components.
        conditions: their residual.
        error: the largest of a component.
    """

    mesh: Mesh
    x: Iterate
    sizes: Array
    conditions: Array
    error: Array
    status: Array
    record: Record
