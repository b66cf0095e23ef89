"""Run a `Structure` on its numbers."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from .._support import loops
from .._support.sharding import varying, varying_axes
from . import integers
from .structure import Slot, Step, Structure, bind, example_of, is_own_program, nested_jaxprs, read

Body = Callable[..., list[Any]]


def evaluate(
    structure: Structure, numbers: Mapping[Any, Any], arguments: Sequence[Any], wide_integers: bool
) -> list[Any]:
    """`numbers[slot.dtype][slot.position]` is the number in a slot."""
    return _Evaluator(numbers, wide_integers).function(structure)(*arguments)


@dataclasses.dataclass
class _Evaluator:
    numbers: Mapping[Any, Any]
    wide_integers: bool

    def function(self, structure: Structure) -> Body:
        return lambda *arguments: list(map(integers.narrow, self.run(structure, arguments)))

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
        equation, name = step.equation, step.equation.primitive.name
        if name == "pvary":
            return varying(operands)
        # Inside shard_map, a constant that all devices shared in the trace now has a copy on each.
        retyped = any(
            varying_axes(integers.narrow(x)) != traced.manual_axis_type.varying
            or jax.typeof(integers.narrow(x)).sharding.mesh != traced.sharding.mesh
            for x, traced in zip(operands, _operand_types(equation), strict=True)
        )
        operands = varying(operands) if retyped else operands
        has_integers = self.wide_integers and any(map(integers.is_signed, operands))
        bodies = step.bodies
        if not bodies and (retyped or (has_integers and name == "jit")):
            nested = [] if is_own_program(equation) else nested_jaxprs(equation)
            bodies = [read(jaxpr, None, rule_depth=0) for jaxpr in nested]
        if bodies and name in ("jit", "remat2"):
            return self.run(bodies[0], operands)

        def operation(operands: list[Any]) -> list[Any]:
            if bodies:
                return _CONTROL_FLOW[name](equation, operands, *map(self.function, bodies))
            if retyped and name == "custom_jvp_call":
                return self.custom_jvp(equation, operands)
            if retyped and name == "custom_linear_solve":
                return self.linear_solve(equation, operands)
            return bind(equation, operands)

        return (
            integers.apply(equation, operation, operands) if has_integers else operation(operands)
        )

    def custom_jvp(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """A function with a custom derivative, for operands of other types than in the trace."""
        fixed = equation.params["num_consts"]
        types = _operand_types(equation)
        moving = [i for i, x in enumerate(types) if i >= fixed and jnp.issubdtype(x, jnp.inexact)]

        def rule(operands: list[Any], tangents: list[Any]) -> Any:
            def call(*moved: Any) -> list[Any]:
                replaced = dict(zip(moving, moved, strict=True))
                return bind(equation, [replaced.get(i, x) for i, x in enumerate(operands)])

            return jax.jvp(call, [operands[i] for i in moving], tangents)

        function = jax.custom_jvp(self.retrace(equation.params["call_jaxpr"]))

        @function.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            examples = list(map(example_of, types))
            jaxpr = jax.make_jaxpr(rule)(examples, [examples[i] for i in moving])
            both = self.retrace(jaxpr)(*primals, *(tangents[i] for i in moving))
            return both[: len(both) // 2], both[len(both) // 2 :]

        return function(*operands)

    def linear_solve(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        """`lax.custom_linear_solve`, for operands of other types than in the trace."""
        parts, right = [], list(operands)
        for jaxpr, count in zip(
            equation.params["jaxprs"], equation.params["const_lengths"], strict=True
        ):
            parts.append(jaxpr and functools.partial(self.retrace(jaxpr), *right[:count]))
            del right[:count]
        product, _, solve, transposed = parts
        if len(equation.outvars) != len(right):  # it has auxiliary results
            return bind(equation, operands)
        return jax.lax.custom_linear_solve(
            lambda x: product(*x),
            right,
            lambda _, b: solve(*b),
            transposed and (lambda _, b: transposed(*b)),
        )

    def retrace(self, jaxpr: Any) -> Body:
        return self.function(read(jaxpr, None, rule_depth=0))


def _operand_types(equation: JaxprEqn) -> list[Any]:
    return [atom.aval for atom in equation.invars]


def _cond(equation: JaxprEqn, operands: list[Any], *branches: Body) -> list[Any]:
    return loops.switch(operands[0], branches, *operands[1:])


def _while(equation: JaxprEqn, operands: list[Any], going: Body, body: Body) -> list[Any]:
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return loops.while_loop(
        lambda carry: going(*operands[:first], *carry)[0],
        lambda carry: body(*operands[first:second], *carry),
        operands[second:],
    )


def _scan(equation: JaxprEqn, operands: list[Any], body: Body) -> list[Any]:
    # The versions of JAX record these counts differently, but a scanned axis shows in the shapes.
    def unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(x.aval.shape == y.shape for x, y in zip(outside, inside, strict=True))

    params = equation.params
    carried = unscanned(equation.outvars, params["jaxpr"].out_avals)
    fixed = unscanned(equation.invars, params["jaxpr"].in_avals) - carried

    def step(carry: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:fixed], *carry, *inputs)
        return results[:carried], results[carried:]

    start, inputs = operands[fixed : fixed + carried], operands[fixed + carried :]
    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, outputs = loops.scan(step, start, inputs, **options)
    return [*carry, *outputs]


_CONTROL_FLOW: dict[str, Body] = {"cond": _cond, "scan": _scan, "while": _while}
