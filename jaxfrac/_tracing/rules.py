"""Trace the derivative rules in a function at the time of the call.

A rule is Python code, which JAX runs when it first needs it. By then a program may serve another
function, and what the rule reads may have changed. So programs get the rule's trace instead.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .._support.derivatives import directional
from .._support.sharding import varying

Body = Callable[..., list[Any]]

# The last is `custom_root`, and in the future of JAX also `custom_jvp` and `checkpoint`.
RULED = {"custom_jvp_call", "custom_vjp_call", "call_hi_primitive"}


def value_and_rule(equation: JaxprEqn, with_rule: bool) -> tuple[list[Any], bool]:
    """The jaxprs of its value and of its JVP, as far as they can be had, and whether they could."""
    examples = [_example_of(atom.aval) for atom in equation.invars]
    jaxprs = []
    try:
        if (value := equation.params.get("call_jaxpr")) is None:
            value = jax.jit(lambda *given: bind(equation, given)).trace(*examples).lojax.jaxpr
        jaxprs.append(value)
        if with_rule:
            moving = [x for x in examples if jnp.issubdtype(x.dtype, jnp.inexact)]
            jaxprs.append(jax.make_jaxpr(functools.partial(_jvp, equation))(examples, moving))
    except Exception:  # the rule is the user's, and a solve may never need it
        return jaxprs, False
    return jaxprs, True


def is_remembered(equation: JaxprEqn) -> bool:
    """Whether JAX keeps the one trace of this rule, and so never runs it again."""
    return equation.primitive.name == "custom_jvp_call" and not equation.params["symbolic_zeros"]


def _jvp(equation: JaxprEqn, operands: list[Any], tangents: list[Any]) -> Any:
    """All results, and then the tangents of the inexact ones."""

    def call(*moved: Any) -> tuple[list[Any], list[Any]]:
        results = bind(equation, _with_inexact(operands, moved, operands))
        return _inexact(results), results

    primitive = equation.params.get("_prim", equation.primitive.name)
    if primitive != "custom_vjp_call" and "VJP" not in type(primitive).__name__:
        return jax.jvp(call, _inexact(operands), tangents, has_aux=True)[:0:-1]
    # The solvers differentiate forwards, which is the transpose of a rule for the way back.
    inexact, pull_back, results = jax.vjp(call, *_inexact(operands), has_aux=True)
    forward = jax.linear_transpose(pull_back, inexact)
    return results, forward(tuple(tangents))[0]


def with_rule(value: Body, rule: Body, count: int) -> Body:
    """`value`, which has `count` results, differentiated by a `rule` from `value_and_rule`."""
    function = eqx.filter_custom_jvp(lambda operands: varying(value(*operands)))

    @function.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        (operands,), pairs = primals, zip(*primals, *tangents, strict=True)
        given = [tangent for x, tangent in pairs if eqx.is_inexact_array(x)]
        pairs = zip(_inexact(operands), given, strict=True)
        filled = [jnp.zeros_like(x) if tangent is None else tangent for x, tangent in pairs]
        both = rule(*operands, *filled)
        results, changes = both[:count], both[count:]
        if any(tangent is None for tangent in given):
            # The rule is linear, so this drops the terms of the zeros, which could be 0 * inf.
            changes = directional(lambda moved: rule(*operands, *moved)[count:], filled, given)
        return varying((results, _with_inexact(results, changes, count * [None])))

    return lambda *operands: function([jnp.asarray(x) for x in operands])


def _inexact(values: Sequence[Any]) -> list[Any]:
    return [x for x in values if jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)]


def _with_inexact(values: Sequence[Any], new: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """`new` in the places of the inexact `values`, and `others` in the rest."""
    remaining = iter(new)
    return [next(remaining) if _inexact([x]) else y for x, y in zip(values, others, strict=True)]


def _example_of(aval: Any) -> Any:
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
