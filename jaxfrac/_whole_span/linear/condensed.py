"""The linear equations, with the terms eliminated.

Of  R'(x) d = b,  the rows of the terms give their changes, one after another:

    dU_k = term_k'(ds, dF, dU) + b_k.

What is left are the conditions and the rows of F, in the vector v = (ds, dF). Their *defect* is
affine in v and linear in b, and a linear solver only has to make it vanish.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._support.derivatives import directional, linearize, transpose
from ..residual import MeshEquations
from ..term import Iterate, MapOfY

LinearMap = Callable[[Array], Array]


class Condensed:
    """`change_of_rates` is the linearisation of f at the nodes. None stands for zeros throughout,
    so that no work is spent on them. A term that has no entry in `maps` is differentiated."""

    def __init__(
        self,
        equations: MeshEquations,
        x: Iterate,
        change_of_rates: Callable[[Iterate], Array],
        maps: dict[int, MapOfY] | None = None,
    ) -> None:
        self.maps = maps or {}
        self.equations = equations
        self.x = x
        self.change_of_rates = change_of_rates
        self.change_of_conditions = linearize(equations.conditions, x)[1]

    @property
    def free_count(self) -> int:
        """So many entries of v come before dF."""
        return len(self.x.free)

    def split(self, vector: Array | None) -> tuple[Array | None, Array | None]:
        if vector is None:
            return None, None
        free, density = lax.split(vector, [self.free_count, self.x.density.size])
        return free if self.free_count else None, density.reshape(self.x.density.shape)

    def completed(self, free: Array | None, density: Array | None, b: Iterate | None) -> Iterate:
        """The change in which the terms follow these changes of the free values and of F."""
        change = Iterate(free, density, (None,) * len(self.x.terms))  # type: ignore[arg-type]
        for k in range(len(self.x.terms)):
            if k in self.maps:
                values = self.maps[k].apply(free, change.y)
            else:
                values = directional(functools.partial(self.equations.term, k), self.x, change)
            change = change.with_term(k, values if b is None else values + b.terms[k])
        return change._replace(
            free=jnp.zeros_like(self.x.free) if free is None else free,
            density=jnp.zeros_like(self.x.density) if density is None else density,
        )

    def conditions_defect(self, change: Iterate, b: Iterate | None) -> Array:
        defect = self.change_of_conditions(change)
        return defect if b is None else defect - b.free

    def expand(self, vector: Array | None, b: Iterate | None) -> tuple[Iterate, Array]:
        """The change d that v stands for, and the defect of the conditions as v's first rows."""
        change = self.completed(*self.split(vector), b)
        return change, self.conditions_defect(change, b)

    def defect(self, vector: Array | None, b: Iterate | None) -> Array:
        change, of_conditions = self.expand(vector, b)
        of_density = self.equations.left_side(change) - self.change_of_rates(change)
        return jnp.append(of_conditions, of_density if b is None else of_density - b.density)

    def product(self, vector: Array) -> Array:
        """With the condensed matrix."""
        return self.defect(vector, None)

    def solve(self, b: Iterate, inverse: LinearMap) -> Iterate:
        """d, by the `inverse` of the condensed matrix."""
        return self.expand(inverse(-self.defect(None, b)), b)[0]

    def solve_transposed(self, c: Iterate, transposed_inverse: LinearMap) -> Iterate:
        """The transpose of `solve`, applied to `c`."""
        expand = transpose(lambda given: self.expand(*given)[0], (self.zeros(), c))
        of_vector, direct = expand(c)
        through_defect = transpose(lambda b: self.defect(None, b), c)
        return direct.plus(through_defect(transposed_inverse(of_vector)), -1)

    def zeros(self) -> Array:
        return jnp.zeros(self.free_count + self.x.density.size, self.x.density.dtype)


def change_of_conditions(equations: MeshEquations, x: Iterate, sizes: Array) -> Array:
    """A change of each condition, as large as a change of y by `sizes` would make at `x`."""
    boundary = equations.problem.boundary
    equation = equations.equation
    assert boundary is not None
    zeros = jnp.zeros_like(boundary.free_scale(sizes, equation.length))
    readings = boundary.of_polynomial(zeros, equation.t0, equation.length)
    scale = boundary.residual_scale(readings, sizes, equation.length, about=equations.readings(x))
    # Unequal parts, so that no symmetry of a system can cancel them.
    parts = np.random.default_rng(0).uniform(0.5, 1, len(zeros)).astype(sizes.dtype)
    return jnp.where(jnp.isfinite(scale), parts * scale, 0)
