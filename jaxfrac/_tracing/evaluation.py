"""Run a `Structure` on its numbers. An operation is bound as it was traced wherever it can be."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from .._support import loops
from .._support.sharding import varying, varying_axes
from . import integers
from .integers import Wide, narrow
from .rules import RULED, Body, bind, with_rule
from .structure import CALLS, Slot, Step, Structure


@dataclasses.dataclass
class Evaluator:
    """`numbers[slot.dtype][slot.position]` is the number in a slot."""

    numbers: Mapping[Any, Any]
    wide_integers: bool

    def function(self, structure: Structure) -> Body:
        def call(*arguments: Any) -> list[Any]:
            results = self.run(structure, arguments)
            return list(map(narrow, integers.spoiled(results, results)))

        return call

    def run(self, structure: Structure, arguments: Sequence[Any]) -> list[Any]:
        values = dict(zip(structure.inputs, arguments, strict=True))

        def value(operand: Any) -> Any:
            if isinstance(operand, Slot):
                return self.numbers[operand.dtype][operand.position]
            return operand.val if isinstance(operand, Literal) else values[operand]

        powers = integers.find_powers(structure.steps) if self.wide_integers else {}
        for step in structure.steps:
            results = self.apply(step, list(map(value, step.operands)))
            for variable, result in zip(step.equation.outvars, results, strict=True):
                if variable in powers:
                    result = integers.power(result, *map(value, powers[variable]))
                values[variable] = result
        return list(map(value, structure.outputs))

    def apply(self, step: Step, operands: list[Any]) -> list[Any]:
        if step.name == "pvary":
            return varying(operands)
        # A solver takes explicit axes as automatic ones, and places its own arrays.
        if step.name == "reshard" and not jax.sharding.get_abstract_mesh().explicit_axes:
            return operands
        # Inside shard_map, a constant that all devices shared in the trace now has a copy on each.
        retyped = any(
            varying_axes(narrow(x)) != traced.manual_axis_type.varying
            or jax.typeof(narrow(x)).sharding.mesh != traced.sharding.mesh
            for x, traced in zip(operands, step.operand_types, strict=True)
        )
        operands = varying(operands) if retyped else operands
        has_integers = self.wide_integers and any(map(integers.is_signed, operands))
        wide = has_integers and (
            any(isinstance(x, Wide) for x in operands) or integers.can_grow([step])
        )
        if step.can_rebuild and (step.must_rebuild or retyped or wide):
            return self.rebuild(step, operands, wide)
        operation = functools.partial(bind, step.equation)
        return integers.apply(step.equation, operation, operands) if wide else operation(operands)

    def rebuild(self, step: Step, operands: list[Any], wide: bool) -> list[Any]:
        types = step.result_types
        is_constant = step.name in RULED and not any(jnp.issubdtype(x, jnp.inexact) for x in types)
        if step.name in CALLS or is_constant:
            return self.run(step.bodies[0], operands)
        if step.name in _CONTROL_FLOW:
            carried = integers.widen if wide else narrow

            def body(structure: Structure, *arguments: Any) -> list[Any]:
                return list(map(carried, self.run(structure, arguments)))

            parts = [functools.partial(body, structure) for structure in step.bodies]
            return _CONTROL_FLOW[step.name](step, list(map(carried, operands)), *parts)
        bodies = list(map(self.function, step.bodies))
        if step.name in RULED:
            results = with_rule(bodies[0], bodies[1], len(types))(*map(narrow, operands))
        else:
            results = _linear_solve(step, list(map(narrow, operands)), *bodies)
        return integers.spoiled(results, operands)


def _linear_solve(step: Step, operands: list[Any], *bodies: Body) -> list[Any]:
    parts: list[Any] = list(bodies) if len(bodies) == 4 else [bodies[0], None, bodies[1], None]
    for i, count in enumerate(step.equation.params["const_lengths"]):
        parts[i] = parts[i] and functools.partial(parts[i], *operands[:count])
        operands = operands[count:]
    product, _, solve, transposed = parts
    return jax.lax.custom_linear_solve(
        lambda x: product(*x),
        operands,
        lambda _, b: solve(*b),
        transposed and (lambda _, b: transposed(*b)),
    )


def _cond(step: Step, operands: list[Any], *branches: Body) -> list[Any]:
    results = loops.switch(narrow(operands[0]), branches, *operands[1:])
    return integers.spoiled(results, operands[:1])


def _while(step: Step, operands: list[Any], body: Body, test: Body) -> list[Any]:
    first = step.equation.params["cond_nconsts"]
    second = first + step.equation.params["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return narrow(test(*operands[:first], *carry)[0])

    def advance(carry: list[Any]) -> list[Any]:
        moved = body(*operands[first:second], *carry)
        if not step.bodies[1].result_types[0].shape:
            return moved
        # After `vmap` the test has leading axes of the carry, and each member stops by itself.
        on = going(carry)
        return jax.tree.map(lambda new, old: jnp.where(on.T, new.T, old.T).T, moved, carry)

    return loops.while_loop(lambda carry: jnp.any(going(carry)), advance, operands[second:])


def _scan(step: Step, operands: list[Any], body: Body) -> list[Any]:
    # The versions of JAX record these counts differently, but a scanned axis shows in the shapes.
    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(x.shape == y.shape for x, y in zip(outside, inside, strict=True))

    (inner,) = step.bodies
    carried = unscanned(step.result_types, inner.result_types)
    fixed = unscanned(step.operand_types, [variable.aval for variable in inner.inputs]) - carried

    def advance(carry: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:fixed], *carry, *inputs)
        return results[:carried], results[carried:]

    start, inputs = operands[fixed : fixed + carried], operands[fixed + carried :]
    options = {name: step.equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, outputs = loops.scan(advance, start, inputs, **options)
    return [*carry, *outputs]


_CONTROL_FLOW: dict[str, Body] = {"cond": _cond, "scan": _scan, "while": _while}
