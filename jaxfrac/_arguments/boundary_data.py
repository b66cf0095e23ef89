"""Check the conditions and the guess of a boundary or terminal value problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary import (
    Boundary,
    Condition,
    Conditions,
    Coupled,
    Dirichlet,
    Robin,
    Separated,
    Terminal,
)
from .._panels import Probes
from .._support.checks import show
from .._support.layout import Layout
from .condition_functions import count_initial_values, trace_conditions, trace_end_function
from .guessed_curve import GuessedCurve, example_of, read_curve
from .numbers import Inputs, common_layout, length_of
from .problem import Problem


class BoundaryData(eqx.Module):
    """The user's conditions and guess, in the form in which they enter `jit`.

    Attributes:
        given: `(left, right)`, `(terminal,)` or the function of a `Coupled`.
        guess: a tuple: of the free value or, under a function, of the first initial values.
        curve: in place of `guess`, if that was a function or a solution.
        free: the number of free values, and `initial_values` the most in one component.
        above_one: every order is known to exceed 1.
    """

    given: tuple[Condition, ...] | Callable[..., Any]
    guess: tuple[Any, ...]
    curve: GuessedCurve | None
    layout: Layout = eqx.field(static=True)
    free: int = eqx.field(static=True)
    above_one: bool = eqx.field(static=True)
    initial_values: int = eqx.field(static=True, default=2)
    probes: Probes | None = None
    unknowns: Any = None

    @property
    def unknowns_layout(self) -> Layout | None:
        return None if self.unknowns is None else Layout.of(self.unknowns)

    def flat_unknowns(self, dtype: np.dtype) -> Array:
        layout = self.unknowns_layout
        return jnp.zeros(0, dtype) if layout is None else jnp.asarray(layout.flatten(self.unknowns))

    def guessed_free(self, problem: Problem) -> Array | None:
        boundary = self.boundary(problem)
        if self.curve is None:
            parts = list(map(problem.flat, self.guess))
            return boundary.to_free(jnp.concatenate(parts)) if parts else None
        initial = self.curve.initial_values(problem.t0, problem.t1, max(self.initial_values, 2))
        return (
            boundary.to_free(jnp.concatenate(initial))
            if callable(self.given)
            else boundary.free_of(initial)
        )

    def boundary(self, problem: Problem) -> Boundary:
        if callable(self.given):
            k = np.arange(max(self.initial_values, 2))[:, None]
            is_free = (k == 0) | (problem.orders > k) & (
                np.arange(problem.components) < self.layout.size
            )
            parameters = self.flat_unknowns(problem.t0.dtype)
            return Coupled(self.given, is_free, parameters, self.free, probes=self.probes)
        ends = jax.tree.map(problem.flat, self.given)
        if len(ends) == 1:
            return Terminal(ends[0].value)
        return Separated.of(ends[0], ends[1], problem.t1 - problem.t0)


def read_bc(
    inputs: Inputs, bc: Any, guess: Any, alpha: Any, t_span: Any, unknowns: Any = None
) -> BoundaryData:
    if callable(bc) or isinstance(bc, Conditions):
        return _read_function(inputs, bc, guess, alpha, t_span, unknowns)
    if length_of(bc) != 2:
        raise ValueError(
            "bc must be a pair (left, right) of values or conditions, a function "
            f"bc(ya, dya, yb, dyb), or jaxfrac.Conditions, got {show(bc)}."
        )
    if unknowns is not None:
        raise ValueError(
            "Each of the unknowns needs one more condition than (left, right) gives. Pass a "
            "function bc(ya, dya, yb, dyb, unknowns), or jaxfrac.Conditions."
        )
    return _read_ends(inputs, {"bc[0]": bc[0], "bc[1]": bc[1]}, guess, alpha)


def read_terminal(inputs: Inputs, y_end: Any, guess: Any, alpha: Any) -> BoundaryData:
    if isinstance(y_end, Conditions):
        raise TypeError(
            "y_end must be a value. For jaxfrac.Conditions, of any order, use solve_bvp."
        )
    return _read_ends(inputs, {"y_end": Dirichlet(y_end)}, guess, alpha)


def _read_ends(inputs: Inputs, ends: dict[str, Any], guess: Any, alpha: Any) -> BoundaryData:
    states, read = {"alpha": alpha}, []
    for end, condition in ends.items():
        if isinstance(condition, type):
            raise TypeError(f"{end} is a class. Give it a value, as in jaxfrac.Neumann(0.0).")
        condition = condition if isinstance(condition, Condition) else Dirichlet(condition)
        is_robin = isinstance(condition, Robin)
        fields = {f"{end}.{k}": k for k in ("a", "b", "value")} if is_robin else {end: "value"}
        states |= {
            name: inputs.state(name, getattr(condition, k), k == "value")
            for name, k in fields.items()
        }
        read.append((end, type(condition), fields))
    guess, curve, layout = _read_guess(inputs, guess, {"guess": guess}, states)

    conditions = []
    for end, kind, fields in read:
        numbers = [layout.as_real(states[name], k != "value") for name, k in fields.items()]
        conditions.append(kind(*numbers))
        if kind is Robin:
            message = f"{end} is Robin({{}}, {{}}, ...): a and b must not both be zero."
            inputs.require(lambda a, b: (a != 0) | (b != 0), *numbers[:2], otherwise=message)
    return BoundaryData(tuple(conditions), guess, curve, layout, layout.size, len(ends) == 2)


def _read_function(
    inputs: Inputs, bc: Any, guess: Any, alpha: Any, t_span: Any, unknowns: Any
) -> BoundaryData:
    is_general, parts = isinstance(bc, Conditions), {}
    if guess is not None and not callable(guess):
        if length_of(guess) not in ((1, 2, 3, 4) if is_general else (2,)):
            wanted = (
                "a tuple (y0, dy0, ...) of initial values" if is_general else "the pair (y0, dy0)"
            )
            raise ValueError(f"guess must be {wanted} when bc is a function, got {show(guess)}.")
        parts = {f"guess[{k}]": part for k, part in enumerate(guess)}
    guess, curve, layout = _read_guess(inputs, guess, parts, {"alpha": alpha})
    unknowns = None if unknowns is None else inputs.state("unknowns", unknowns)
    extra = None if unknowns is None else Layout.of(unknowns)
    if not is_general:
        function, free = trace_end_function(inputs, bc, layout, extra)
        return BoundaryData(function, guess, curve, layout, free, True, unknowns=unknowns)

    alpha = layout.as_real(alpha, for_both_parts=True)
    function, probes, free = trace_conditions(inputs, bc.function, alpha, t_span, layout, extra)
    count, above_one = count_initial_values(
        inputs, alpha, layout, free - (extra.size if extra else 0)
    )
    if len(guess) > count:
        raise ValueError(
            f"guess has {len(guess)} initial values, but the order needs {count}. It is the tuple "
            "(y0, dy0, ...), and each entry has the state's shape."
        )
    return BoundaryData(function, guess, curve, layout, free, above_one, count, probes, unknowns)


def _read_guess(
    inputs: Inputs, guess: Any, parts: dict[str, Any], states: dict[str, Any]
) -> tuple[tuple[Any, ...], GuessedCurve | None, Layout]:
    """The guess as numbers or as a curve, and the layout that it shares with `states`."""
    if callable(guess):
        layout = common_layout(**states, guess=example_of(inputs, guess))
        return (), read_curve(inputs, guess, layout), layout
    parts = {} if guess is None else {name: inputs.state(name, x) for name, x in parts.items()}
    layout = common_layout(**states, **parts)
    return tuple(map(layout.as_real, parts.values())), None, layout
