"""Check the conditions, guess and settings of a shooting problem."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary import Boundary, Condition, Coupled, Dirichlet, Robin, Separated, Terminal
from .._methods import Adaptive, Collocation
from .._shooting import GlobalNewton, Rule, Secant
from .._support.arrays import is_traced
from .._support.checks import check_count, show
from .functions import check_signature, real_result, trace_function
from .guessed_curve import GuessedCurve, example_of, read_curve
from .numbers import Inputs, Shape, common_shape, length_of
from .problem import Problem


class BoundaryData(eqx.Module):
    """The user's conditions and guess, in the form in which they enter `jit`.

    Attributes:
        given: `(left, right)`, `(terminal,)` or a traced function of the flat end values.
        guess: under a function, the pair `(y0, dy0)`.
        curve: in place of `guess`, if that was a function or a solution.
    """

    given: tuple[Condition, ...] | Callable[..., Any]
    guess: Any
    shape: Shape = eqx.field(static=True)
    curve: GuessedCurve | None = None

    @property
    def is_terminal(self) -> bool:
        return isinstance(self.given, tuple) and len(self.given) == 1

    @property
    def guess_shape(self) -> Shape:
        return (2, *self.shape) if callable(self.given) else self.shape

    @property
    def residual_shape(self) -> Shape:
        return (-1,) if callable(self.given) else self.shape

    def guessed_free(self, problem: Problem) -> Array | None:
        boundary = self.boundary(problem)
        if self.curve is not None:
            return boundary.free_of(*self.curve.initial_values(problem.t0, problem.t1))
        parts = [problem.flat(part) for part in jax.tree.leaves(self.guess)]
        return boundary.to_free(jnp.concatenate(parts)) if parts else None

    def boundary(self, problem: Problem) -> Boundary:
        if callable(self.given):
            return Coupled(self.given, math.prod(self.shape))
        ends = jax.tree.map(problem.flat, self.given)
        if self.is_terminal:
            return Terminal(ends[0].value)
        return Separated.of(ends[0], ends[1], problem.t1 - problem.t0)


class Settings(eqx.Module):
    """How to search."""

    tol: Array | None
    rule: Rule | None = eqx.field(static=True)
    max_shots: int = eqx.field(static=True)
    estimate_error: bool = eqx.field(static=True)


def read_bc(inputs: Inputs, bc: Any, guess: Any, alpha: Any) -> BoundaryData:
    if callable(bc):
        check_signature("bc", bc, ["ya", "dya", "yb", "dyb"], " Close over any parameters.")
        if callable(guess):
            shape = common_shape(alpha=alpha, guess=example_of(inputs, guess))
            curve = read_curve(inputs, guess, shape)
            return BoundaryData(_trace_bc(inputs, bc, shape), None, shape, curve)
        if guess is not None and length_of(guess) != 2:
            raise ValueError(
                f"guess must be the pair (y0, dy0) when bc is a function, got {show(guess)}."
            )
        pair = {} if guess is None else {f"guess[{i}]": guess[i] for i in range(2)}
        pair = {name: inputs.number(name, part) for name, part in pair.items()}
        shape = common_shape(alpha=alpha, **pair)
        return BoundaryData(_trace_bc(inputs, bc, shape), tuple(pair.values()), shape)
    if length_of(bc) != 2:
        raise ValueError(
            "bc must be a pair (left, right) of values or conditions, or a function "
            f"bc(ya, dya, yb, dyb), got {show(bc)}."
        )
    return _read_ends(inputs, {"bc[0]": bc[0], "bc[1]": bc[1]}, guess, alpha)


def read_terminal(inputs: Inputs, y_end: Any, guess: Any, alpha: Any) -> BoundaryData:
    return _read_ends(inputs, {"y_end": Dirichlet(y_end)}, guess, alpha)


def _read_ends(inputs: Inputs, ends: dict[str, Any], guess: Any, alpha: Any) -> BoundaryData:
    arrays, conditions = {"alpha": alpha}, []
    for end, condition in ends.items():
        if isinstance(condition, type):
            raise TypeError(f"{end} is a class. Give it a value, as in jaxfrac.Neumann(0.0).")
        condition = condition if isinstance(condition, Condition) else Dirichlet(condition)
        is_robin = isinstance(condition, Robin)
        fields = {f"{end}.{k}": k for k in ("a", "b", "value")} if is_robin else {end: "value"}
        numbers = {name: inputs.number(name, getattr(condition, k)) for name, k in fields.items()}
        arrays |= numbers
        conditions.append(type(condition)(*numbers.values()))
        if is_robin:
            common_shape(**numbers)
            message = f"{end} is Robin({{}}, {{}}, ...): a and b must not both be zero."
            a, b, _ = numbers.values()
            inputs.require(lambda a, b: (a != 0) | (b != 0), a, b, otherwise=message)
    if callable(guess):
        shape = common_shape(**arrays, guess=example_of(inputs, guess))
        return BoundaryData(tuple(conditions), None, shape, read_curve(inputs, guess, shape))
    if guess is not None:
        guess = arrays["guess"] = inputs.number("guess", guess)
    return BoundaryData(tuple(conditions), guess, common_shape(**arrays))


def read_settings(
    inputs: Inputs,
    problem: Problem,
    conditions: BoundaryData,
    rule: Any,
    tol: Any,
    max_shots: Any,
    estimate: Any,
) -> Settings:
    if rule is None and problem.goal is None:
        rule = Secant()
    if rule is not None and not isinstance(rule, Rule):
        raise TypeError(
            "shooting must be None, jaxfrac.Secant(), jaxfrac.Newton() or jaxfrac.GlobalNewton(), "
            f"got {rule!r}."
        )
    if isinstance(rule, GlobalNewton) and not isinstance(problem.method, Adaptive | Collocation):
        raise ValueError(
            f"GlobalNewton works on panels, so not with {problem.method!r}. Pass "
            "method=jaxfrac.Adaptive() or jaxfrac.Collocation()."
        )
    if tol is not None:
        given, tol = tol, inputs.scalar("tol", tol)
        if not is_traced(given) and given > 0:
            _check_reachable(float(given), conditions, inputs.dtype)
        inputs.require(lambda tol: tol > 0, tol, otherwise="tol must be positive or None, got {}.")
    estimate = estimate and problem.goal is None  # Adaptive always has an estimate
    return Settings(tol, rule, check_count("max_shots", max_shots, 10_000), bool(estimate))


def _check_reachable(tol: float, conditions: BoundaryData, dtype: np.dtype) -> None:
    values = [] if callable(conditions.given) else [end.value for end in conditions.given]
    size = max((float(np.abs(v).max()) for v in values if not is_traced(v)), default=0.0)
    # Without data that show the size, only float32 is worth a guess: x64 is easily forgotten.
    size = size or float(dtype == np.float32)
    if tol < (least := float(np.finfo(dtype).eps) * size / 2):
        raise ValueError(
            f"tol = {tol:g} is out of reach in {dtype}, which rounds values of size {size:g} by "
            f"{least:.1e}. Raise tol, or leave it None. float64 needs "
            'jax.config.update("jax_enable_x64", True) and inputs that are not float32.'
        )


def _trace_bc(inputs: Inputs, bc: Callable[..., Any], shape: Shape) -> Callable[..., Array]:
    components = math.prod(shape)

    def residual(ya: Array, dya: Array, yb: Array, dyb: Array, bc: Callable[..., Any]) -> Array:
        returned = bc(*(end.reshape(shape) for end in (ya, dya, yb, dyb)))
        parts = [real_result("bc", part).ravel() for part in jax.tree.leaves(returned) or [None]]
        if (count := sum(map(len, parts))) != 2 * components:
            raise ValueError(
                f"bc must return {2 * components} residuals, two for each component of a state of "
                f"shape {shape}, but returned {count}. For a system, give the state its "
                "shape with guess=(y0, dy0)."
            )
        return jnp.concatenate(parts).astype(inputs.dtype)

    try:
        return trace_function(inputs, "bc", residual, 4 * [(components,)], bc)
    except IndexError as error:
        raise ValueError(
            f"bc indexes past a state of shape {shape}. For a system, give the state its "
            "shape with guess=(y0, dy0)."
        ) from error
