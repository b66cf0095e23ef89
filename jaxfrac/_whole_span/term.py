"""The unknowns of the whole span, and what its solver asks of an argument of f."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._discretisation import Equation
from .._panels import Ends
from .._problem import Samples
from .._support.arrays import einsum

if TYPE_CHECKING:
    from .residual import MeshEquations


class Iterate(NamedTuple):
    """The unknowns. A residual has the same shapes, with the conditions in the place of `free`.

    Attributes:
        density: with axes (component, panel, node). Unknown parameters are the last components of
            y. They are constant, so the density has none for them.
        terms: with axes (row, panel, node). Each has a row for each component of y, or for each
            component of several channels.
    """

    free: Array
    density: Array
    terms: tuple[Array, ...]

    @property
    def y(self) -> Array:
        return self.terms[0]

    def plus(self, step: "Iterate", amount: Array | float = 1) -> "Iterate":
        return jax.tree.map(lambda old, change: old + amount * change, self, step)

    def times(self, factor: Array | float) -> "Iterate":
        return jax.tree.map(lambda part: factor * part, self)

    def with_term(self, index: int, values: Array) -> "Iterate":
        return self._replace(terms=(*self.terms[:index], values, *self.terms[index + 1 :]))


class MapOfY(NamedTuple):
    """A term's Jacobian. The axes are (row, panel, node), and then those of `free` or y."""

    of_free: Array
    of_y: Array

    def apply(self, free: Array | None, y: Array) -> Array:
        change = einsum("rpicqj,cqj->rpi", self.of_y, y)
        return change if free is None else change + (self.of_free * free).sum(axis=-1)


class Reach(NamedTuple):
    """How a defect in each panel acts on y, beside one of Caputo's equation.

    Attributes:
        distance: from the panel to an end that holds y, as a part of the span, or 1.
        factor: on the effect. Both have the axes (component, panel).
    """

    distance: Array
    factor: Array


class Term(eqx.Module):
    """An argument of f, as a function of the iterate.

    A new term must give its `value`, from which the linear solvers and the derivative follow. The
    other defaults say that it reads y only at its own time, and makes no layer. One that reads y at
    other times subclasses `Functional`.

    It must also be listed in `_terms/assembly.py`, in the order of its channels in the `Equation`,
    and before any that is no argument. `Equation.channels` must count it, `Problem.is_plain` must
    rule it out, and `Spectral.features` must name it. Only the moving mesh then serves it.
    """

    # False for one that only the conditions read.
    is_argument: ClassVar[bool] = True
    # True for one that is to equal f, in the place of the density.
    is_left_side: ClassVar[bool] = False
    # False if it brings in y from other times, which may undo the damping that df/dy promises.
    is_local: ClassVar[bool] = True
    # True for a y that needs a `TwoEndedMesh`.
    has_two_ends: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, equations: "MeshEquations", x: Iterate, tables: Any) -> Array:
        """At the nodes. It may be nonlinear, and may read the terms that come before this one.

        `tables` are its own, or None where the value is to be differentiated in the problem.
        """

    def channels(self, equation: Equation) -> int:
        return 1

    # For speed.

    def tables(self, equations: "MeshEquations") -> Any:
        """What is worth computing once for all iterates on a mesh."""
        return None

    def without_density(self, equations: "MeshEquations", x: Iterate, tables: Any) -> Array:
        """The `value` where F = 0, which may need less work."""
        return self.value(equations, x, tables)

    def matrix(self, tables: Any) -> Array | None:
        """d(value)/dF with axes (component or 1, source, target).

        Only a term of one channel, in which no component reads another, can have it.
        """
        return None

    def linearised(self, equations: "MeshEquations", x: Iterate, tables: Any) -> MapOfY | None:
        """For one that reads y. Without this or a `matrix`, a solver differentiates `value`."""
        return None

    # For the mesh and the estimate.

    def order(self, equation: Equation) -> Array:
        """A change in F over a short time h moves it by about h^order, so it can make a layer.

        There is one for all components, or one for each. 0 says that it makes none.
        """
        return jnp.zeros_like(equation.alpha)

    def between_nodes(
        self, equations: "MeshEquations", x: Iterate, panel: Array, places: Array, polynomial: Array
    ) -> Array:
        """At these `places` of one panel, where the `polynomial` through its nodes may be off.

        The estimate samples f with this, if any term is not local.
        """
        return polynomial

    def follow_breaks(self, equation: Equation, breaks: Array) -> Array:
        """The same times, with the derivative of those that this term has brought."""
        return breaks

    def loose_jumps(self, equations: "MeshEquations", x: Iterate) -> Array:
        """How far some nodes are from jumps that this term makes where no break follows them.

        A derivative in which any of these moves would lack that jump's part.
        """
        return jnp.zeros(0, x.y.dtype)

    def effects(self, equation: Equation, samples: Samples) -> Array:
        """Numbers of which a change of 1 changes the term by about its size."""
        return jnp.zeros(0, equation.alpha.dtype)

    def at_end(self, equations: "MeshEquations", x: Iterate) -> Array:
        """Its value at the end of the span, as each component sees that from its own start."""
        return equations.mesh.at_end(x.terms[equations.problem.terms.index(self)])

    # Only the first term, y, is asked these.

    def ends(self, equations: "MeshEquations", x: Iterate) -> Ends:
        """If it `has_two_ends`."""
        raise NotImplementedError

    def reach(self, equations: "MeshEquations") -> Reach | None:
        return None

    def errors_of_weights(self, equations: "MeshEquations", x: Iterate) -> Array | None:
        """With axes (component, panel), if its weights interpolate more than F. They only steer."""
        return None

    def from_function(self, equations: "MeshEquations", x: Iterate, y: Array) -> Iterate:
        """If it `has_two_ends`: a start, from a guessed `y` at the nodes."""
        raise NotImplementedError

    def at_start(self, equations: "MeshEquations", x: Iterate) -> Array:
        """Its value at t0."""
        return equations.initial_values(x.free)[0]

    def from_level(self, equations: "MeshEquations", x: Iterate, level: Array) -> Iterate:
        """A start, given a `level` at t0 for the components that have no initial value."""
        return x

    def has_strayed(self, equations: "MeshEquations", x: Iterate) -> Array | bool:
        """Whether `x` solves the equations, but not on the branch that comes from t0."""
        return False

    def leading_power(self, equation: Equation) -> Array:
        """The power of t - t0 by which it leaves that value, or if it `has_two_ends`, the lowest
        that is left once those of its `ends` are taken out."""
        return equation.alpha
