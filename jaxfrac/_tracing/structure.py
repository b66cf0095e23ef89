"""Split a jaxpr into its numbers and its structure.

Two structures are equal only if they compute the same from the same numbers. What cannot be taken
out as a number is compared by value, and what cannot be compared makes them differ: the price of
a doubt is a compilation, never an old answer.
"""

import contextlib
import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .._support.arrays import is_traced
from .._support.programs import PROGRAM_PREFIX
from .callbacks import Callback

# A derivative rule usually calls its own function, so following rules would never end. The rules
# met in a first and a second derivative are compared.
_RULE_DEPTH = 2
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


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
    """One operation. Each operand is a variable, a `Slot`, or a literal that stayed in place."""

    equation: JaxprEqn
    operands: list[Any]
    bodies: "list[Structure]"  # of a loop, branch or call whose numbers were taken out too


class _Key:
    """A long tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.hash == other.hash and self.parts == other.parts


@dataclasses.dataclass(frozen=True)
class Structure:
    """A jaxpr without its numbers."""

    key: _Key
    inputs: list[Any] = dataclasses.field(compare=False, repr=False)
    steps: list[Step] = dataclasses.field(compare=False, repr=False)
    outputs: list[Any] = dataclasses.field(compare=False, repr=False)
    result_types: list[Any] = dataclasses.field(compare=False)

    @functools.cached_property
    def calls_lapack(self) -> bool:
        return any(_calls_lapack(step.equation) for step in self.steps)


def read(
    closed: Any, numbers: Numbers | None, bound: Sequence[Any] = (), rule_depth: int = _RULE_DEPTH
) -> Structure:
    """The structure of a closed jaxpr. Its numbers go to `numbers`, or stay if that is None.

    `bound` holds the values of the first inputs, which then count as constants.
    """
    jaxpr = closed.jaxpr
    inputs = jaxpr.invars[len(bound) :]
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *bound], strict=False))
    names: dict[Any, Hashable] = {variable: i for i, variable in enumerate(inputs)}
    placed: dict[Any, Any] = {}

    def place(atom: Any, primitive: str = "") -> tuple[Any, Hashable]:
        """The operand that stands for `atom`, and its part of the key."""
        if isinstance(atom, Literal):
            if numbers is None or not _is_quantity(atom, primitive):
                return atom, (atom.aval, _digest(atom.val))
            return (slot := numbers.add_literal(atom)), (atom.aval, slot)
        if atom in given and atom not in placed:
            if numbers is None:
                placed[atom] = Literal(given[atom], atom.aval)
                names[atom] = atom.aval, _digest(given[atom])
            else:
                placed[atom] = numbers.add_constant(given[atom], atom.aval)
                names[atom] = atom.aval, placed[atom]
        return placed.get(atom, atom), names[atom]

    steps, keys = [], []
    for index, equation in enumerate(jaxpr.eqns):
        operands = [place(atom, equation.primitive.name) for atom in equation.invars]
        opened = [] if numbers is None else _bodies(equation)
        bodies = [read(body, numbers, rule_depth=rule_depth) for body in opened]
        steps.append(Step(equation, [operand for operand, _ in operands], bodies))
        operation = _operation_key(equation, bodies, rule_depth)
        keys.append((operation, *(key for _, key in operands)))
        names.update({variable: (index, i) for i, variable in enumerate(equation.outvars)})
    outputs = [place(atom) for atom in jaxpr.outvars]
    key = _Key(tuple(v.aval for v in inputs), tuple(keys), tuple(key for _, key in outputs))
    types = [atom.aval for atom in jaxpr.outvars]
    return Structure(key, inputs, steps, [operand for operand, _ in outputs], types)


def is_own_program(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(PROGRAM_PREFIX)


def _is_quantity(literal: Any, primitive: str) -> bool:
    """Other integers are indices and counts, which XLA does better to know."""
    if jnp.issubdtype(literal.aval.dtype, jnp.inexact):
        return True
    is_integer = jnp.issubdtype(literal.aval.dtype, jnp.integer)
    return is_integer and primitive in ("convert_element_type", "jit", "pow")


def _bodies(equation: JaxprEqn) -> Sequence[Any]:
    """The nested jaxprs that hold the user's numbers, and that `evaluate` can rebuild."""
    name, params = equation.primitive.name, equation.params
    # Most jitted functions are JAX's own, whose literals are best left for XLA to fold.
    if name == "jit" and (is_own_program(equation) or not params["jaxpr"].consts):
        return []
    return nested_jaxprs(equation) if name != "remat2" else []


def nested_jaxprs(equation: JaxprEqn) -> Sequence[Any]:
    """The closed jaxprs of a call, a loop or a branch."""
    params = equation.params
    match equation.primitive.name:
        case "jit" | "scan":
            return [params["jaxpr"]]
        case "remat2":
            return [_closed(params["jaxpr"])]
        case "while":
            return [params["cond_jaxpr"], params["body_jaxpr"]]
        case "cond" if params.get("branches_platforms") is None:
            return params["branches"]
    return []


def _closed(jaxpr: Any) -> Any:
    return jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, ())


# JAX keeps the jaxpr of a jitted function, so the same one comes by on every call.
_jitted_keys: weakref.WeakKeyDictionary[Any, _Key] = weakref.WeakKeyDictionary()


def _operation_key(equation: JaxprEqn, bodies: list[Structure], rule_depth: int) -> Hashable:
    name, params = equation.primitive.name, dict(equation.params)
    nested: Hashable = None
    if bodies:
        nested = tuple(body.key for body in bodies)
        params = {k: v for k, v in params.items() if not k.endswith(("jaxpr", "branches"))}
    elif is_own_program(equation):
        nested = _Identity(params.pop("jaxpr"))  # a whole solver, which reads nothing from outside
    elif name == "jit":
        jaxpr = params.pop("jaxpr")
        if (nested := _jitted_keys.get(jaxpr)) is None:
            nested = read(jaxpr, None, rule_depth=rule_depth).key
            if rule_depth == _RULE_DEPTH:
                _jitted_keys[jaxpr] = nested
    elif name in ("custom_jvp_call", "custom_vjp_call"):
        nested = _rule_key(equation, rule_depth - 1) if rule_depth else None
        params = {k: v for k, v in params.items() if k not in _RULES}
    settings = tuple((k, _value_key(v, rule_depth)) for k, v in params.items())
    return equation.primitive, repr(equation.ctx), settings, nested


def _rule_key(equation: JaxprEqn, rule_depth: int) -> Hashable:
    """A custom derivative is a Python function, which reads from outside too. So trace it."""
    examples = [example_of(atom.aval) for atom in equation.invars]
    try:
        jaxpr = jax.make_jaxpr(functools.partial(_derivative, equation))(*examples)
    except Exception:  # the rule is the user's, and a solve may never need it
        return object()
    return read(jaxpr, None, rule_depth=rule_depth).key


def _derivative(equation: JaxprEqn, *operands: Any) -> Any:
    closed_over = equation.params["num_consts"]
    moving, fixed = eqx.partition(operands[closed_over:], eqx.is_inexact_array)

    def call(moving: Any) -> Any:
        return bind(equation, [*operands[:closed_over], *eqx.combine(moving, fixed)])

    if equation.primitive.name == "custom_jvp_call":
        return jax.jvp(call, (moving,), (moving,))
    results, pull_back = jax.vjp(lambda x: eqx.filter(call(x), eqx.is_inexact_array), moving)
    return results, pull_back(results)


def example_of(aval: Any) -> Any:
    """What makes `jax.make_jaxpr` trace with exactly this type."""
    sharding = aval.sharding if aval.sharding.mesh.axis_names else None
    return jax.ShapeDtypeStruct(
        aval.shape,
        aval.dtype,
        weak_type=aval.weak_type,
        sharding=sharding,
        manual_axis_type=aval.manual_axis_type if sharding else None,
    )


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of `equation` for other operands."""
    primitive, params = equation.primitive, equation.params
    with contextlib.ExitStack() as stack:
        mesh = jax.sharding.get_abstract_mesh()
        stack.enter_context(equation.ctx.manager)
        if not mesh.explicit_axes:  # a solver may have left the mesh that the trace was made on
            stack.enter_context(jax.sharding.use_abstract_mesh(mesh))
            params = {k: None if _is_elsewhere(k, x, mesh) else x for k, x in params.items()}
        results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _is_elsewhere(name: str, value: Any, mesh: Any) -> bool:
    is_placement = name in ("sharding", "out_sharding") and isinstance(value, jax.NamedSharding)
    return is_placement and value.mesh != mesh


def _value_key(value: Any, rule_depth: int) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return read(_closed(value), None, rule_depth=rule_depth).key
    if isinstance(value, tuple | list):
        return tuple(_value_key(item, rule_depth) for item in value)
    if isinstance(value, float | complex) or eqx.is_array(value):
        return _digest(value)
    if callable(value):
        return Callback(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _digest(value: Any) -> Hashable:
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tobytes()
    return array.dtype, array.shape, content if array.size < 8 else hashlib.sha256(content).digest()


def _calls_lapack(equation: JaxprEqn) -> bool:
    if is_own_program(equation):
        return False
    inner = (step for jaxpr in jaxprs_in_params(equation.params) for step in jaxpr.eqns)
    return equation.primitive.name in _LAPACK or any(map(_calls_lapack, inner))


class _Identity:
    """Compares by identity, and keeps the value alive so that no other can take its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
