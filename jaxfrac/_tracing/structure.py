"""Split a jaxpr into its numbers and its structure.

Two structures are equal only if they compute the same from the same numbers. What cannot be taken
out as a number is compared by value, and what cannot be compared makes them differ: the price of
a doubt is a compilation, never an old answer.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive

from .._support.programs import PROGRAM_PREFIX
from . import rules
from .keys import Key, context_key, digest, is_jaxpr, setting_key

# A derivative rule usually calls its own function, so following rules would never end. The rules
# met in a first and a second derivative are read.
_RULE_DEPTH = 2
CALLS = {"jit", "remat2", "closed_call", "eval_jaxpr"}
# It stands beside the name of an operation whose callbacks and loops cannot be seen from here.
FOREIGN = "an operation from outside JAX"
_CONTROL_FLOW = {"cond", "scan", "while"}


class Slot(NamedTuple):
    """Where a number went: among the literals of `dtype`, or among the constants if it is None."""

    dtype: np.dtype | None
    position: int


class Numbers:
    """The numbers taken out of a jaxpr."""

    def __init__(self) -> None:
        self.constants: list[Any] = []
        self.literals: dict[np.dtype, list[Any]] = {}

    def add_constant(self, value: Any, aval: Any) -> Slot:
        on_host = isinstance(aval, jax.core.ShapedArray) and not isinstance(value, jax.Array)
        # A copy, since the caller may change a NumPy array while the solve still runs.
        self.constants.append(np.array(value, aval.dtype) if on_host else value)
        return Slot(None, len(self.constants) - 1)

    def add_literal(self, literal: Any) -> Slot:
        if literal.aval.shape:
            return self.add_constant(literal.val, literal.aval)
        values = self.literals.setdefault(literal.aval.dtype, [])
        values.append(np.asarray(literal.val))
        return Slot(literal.aval.dtype, len(values) - 1)


class Step(NamedTuple):
    """One operation.

    Attributes:
        operands: each is a variable, a `Slot`, or a literal that stayed in place.
        bodies: its nested jaxprs, or its value and derivative if it has a rule.
        can_rebuild: `evaluate` can make it anew from `bodies`.
        must_rebuild: it cannot be bound as it is, and `equation` has let go of its jaxprs.
    """

    equation: JaxprEqn
    operands: list[Any]
    bodies: "list[Structure]"
    can_rebuild: bool = False
    must_rebuild: bool = False

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def operand_types(self) -> list[Any]:
        return [atom.aval for atom in self.equation.invars]

    @property
    def result_types(self) -> list[Any]:
        return [variable.aval for variable in self.equation.outvars]

    @property
    def primitives(self) -> frozenset[str]:
        names = [self.name, FOREIGN] if _is_foreign(self.equation.primitive) else [self.name]
        return frozenset(names).union(*(body.primitives for body in self.bodies))


@dataclasses.dataclass(frozen=True)
class Structure:
    """A jaxpr without its numbers. It holds none of them, since JAX's caches may keep it."""

    key: Key
    inputs: list[Any] = dataclasses.field(compare=False, repr=False)
    steps: list[Step] = dataclasses.field(compare=False, repr=False)
    outputs: list[Any] = dataclasses.field(compare=False, repr=False)
    result_types: list[Any] = dataclasses.field(compare=False)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of its operations, at any depth, outside the package's own programs."""
        return frozenset().union(*(step.primitives for step in self.steps))


def read(
    jaxpr: Any, numbers: Numbers | None, bound: Sequence[Any] = (), depth: int = _RULE_DEPTH
) -> Structure:
    """The structure of a jaxpr. Its numbers go to `numbers`, or stay if that is None.

    `bound` holds the values of the first inputs, which then count as constants.
    """
    inputs = jaxpr.invars[len(bound) :]
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*_consts(jaxpr), *bound], strict=False))
    names: dict[Any, Hashable] = {variable: i for i, variable in enumerate(inputs)}
    placed: dict[Any, Any] = {}

    def place(atom: Any, primitive: str = "") -> tuple[Any, Hashable]:
        """The operand that stands for `atom`, and its part of the key."""
        if isinstance(atom, Literal):
            if numbers is None or not _is_quantity(atom, primitive):
                return atom, (atom.aval, digest(atom.val))
            return (slot := numbers.add_literal(atom)), (atom.aval, slot)
        if atom in given and atom not in placed:
            if numbers is None:
                placed[atom] = Literal(given[atom], atom.aval)
                names[atom] = atom.aval, digest(given[atom])
            else:
                placed[atom] = numbers.add_constant(given[atom], atom.aval)
                names[atom] = atom.aval, placed[atom]
        return placed.get(atom, atom), names[atom]

    steps, keys = [], []
    for index, equation in enumerate(jaxpr.eqns):
        if numbers is not None and _reads_a_fixed_ref(equation, jaxpr, given):
            # Transforms cannot carry a ref through the solvers' loops, but they can its value.
            (given[equation.outvars[0]],) = rules.bind(equation, [given[equation.invars[0]]])
            continue
        operands = [place(atom, equation.primitive.name) for atom in equation.invars]
        step, settings = _read_step(equation, [operand for operand, _ in operands], numbers, depth)
        steps.append(step)
        parts = [body.key for body in step.bodies] + [key for _, key in operands]
        keys.append((equation.primitive, context_key(equation.ctx), settings, *parts))
        names.update({variable: (index, i) for i, variable in enumerate(equation.outvars)})
    outputs = [place(atom) for atom in jaxpr.outvars]
    key = Key(*keys, tuple(v.aval for v in inputs), tuple(key for _, key in outputs))
    types = [atom.aval for atom in jaxpr.outvars]
    return Structure(key, inputs, steps, [operand for operand, _ in outputs], types)


def _reads_a_fixed_ref(equation: JaxprEqn, jaxpr: Any, given: dict[Any, Any]) -> bool:
    """At an index that is not traced, where nothing in the jaxpr can write to that ref."""
    if equation.primitive.name != "get" or len(equation.invars) > 1:
        return False
    (ref,) = equation.invars
    users = (other for other in jaxpr.eqns if any(ref is atom for atom in other.invars))
    return ref in given and all(other.primitive.name == "get" for other in users)


def _read_step(
    equation: JaxprEqn, operands: list[Any], numbers: Numbers | None, depth: int
) -> tuple[Step, Hashable]:
    """The step, and a key for all that its bodies and operands leave open."""
    name, params = equation.primitive.name, equation.params
    if type(params.get("_prim")).__name__ == "Scan3":  # the future scan, which has no rule
        name, params = "Scan3", params["_prim"].params
    if is_own_program(equation):  # a whole solver, which reads nothing from outside
        return Step(equation, operands, []), (params["jaxpr"], setting_key([*params.items()]))
    if name in rules.RULED:
        jaxprs, settled = rules.value_and_rule(equation, with_rule=depth > 0)
        bodies = [read(jaxpr, None, depth=max(depth - i, 0)) for i, jaxpr in enumerate(jaxprs)]
        can, settings = len(bodies) == 2, None if settled else object()
        must = can and (not rules.is_remembered(equation) or _must_rebuild(bodies[1:]))
    else:
        can = name in CALLS | _CONTROL_FLOW and params.get("branches_platforms") is None
        # Most jitted functions are JAX's own, whose literals are best left for XLA to fold.
        lift = can and numbers is not None and (name in _CONTROL_FLOW or _holds_arrays(equation))
        bodies = [
            read(jaxpr, numbers if lift else None, depth=depth)
            if lift or name != "jit" or _holds_arrays(equation)
            else _read_jitted(jaxpr, depth)
            for jaxpr in _nested(params)
        ]
        if name == "custom_linear_solve":  # unless it has auxiliary results
            can = len(equation.outvars) == len(operands) - sum(params["const_lengths"])
        must = lift or _must_rebuild(bodies)
        settings = object() if must and not can else setting_key([*params.items()])
    if can and must:
        kept = {k: v for k, v in params.items() if name not in rules.RULED and not _jaxprs_in(v)}
        equation = equation.replace(params=kept)
    return Step(equation, operands, bodies, can, can and must), settings


@functools.lru_cache(maxsize=256)
def _read_jitted(jaxpr: Any, depth: int) -> Structure:
    """JAX keeps the jaxpr of a jitted function, so the same one comes by on every call."""
    return read(jaxpr, None, depth=depth)


def _is_foreign(primitive: Primitive) -> bool:
    """Whether another library implements it, as Lineax does its solve."""
    implementation = getattr(primitive.impl, "func", primitive.impl)
    return (getattr(implementation, "__module__", None) or "jax").split(".")[0] != "jax"


def is_own_program(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(PROGRAM_PREFIX)


def _is_quantity(literal: Any, primitive: str) -> bool:
    """Other integers are indices and counts, which XLA does better to know."""
    if jnp.issubdtype(literal.aval.dtype, jnp.inexact):
        return True
    is_integer = jnp.issubdtype(literal.aval.dtype, jnp.integer)
    return is_integer and primitive in ("convert_element_type", "jit", "pow")


def _must_rebuild(bodies: list[Structure]) -> bool:
    return any(step.must_rebuild for body in bodies for step in body.steps)


def _holds_arrays(equation: JaxprEqn) -> bool:
    nested = [] if is_own_program(equation) else _nested(equation.params)
    return any(_consts(jaxpr) or any(map(_holds_arrays, jaxpr.eqns)) for jaxpr in nested)


def _nested(params: dict[str, Any]) -> list[Any]:
    """An operation's jaxprs, in the order of their parameters' names."""
    return [jaxpr for _, value in sorted(params.items()) for jaxpr in _jaxprs_in(value)]


def _jaxprs_in(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [jaxpr for item in value for jaxpr in _jaxprs_in(item)]
    return [value] if is_jaxpr(value) else []


def _consts(jaxpr: Any) -> Sequence[Any]:
    return getattr(jaxpr, "consts", ())  # in jax 0.10 only a closed jaxpr has them
