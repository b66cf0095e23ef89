"""What the solvers must do for a function with loops, callbacks or LAPACK calls.

Each precaution wraps `evaluate(function, arguments)`. An ordinary function gets none of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var

from .._support import loops
from .._support.arrays import all_finite, select
from .._support.derivatives import directional
from .._support.sharding import varying
from .._support.stand_ins import own_or_borrowed
from .one_at_a_time import one_at_a_time
from .structure import CALLS, FOREIGN, Structure

Evaluate = Callable[[Any, list[Array]], list[Array]]

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
# These may hang or raise where they meet NaN, and may lack a derivative.
_HARMLESS_TO_DERIVATIVES = {"while", "debug_callback", "debug_print", "check", FOREIGN}
_DELICATE = _HARMLESS_TO_DERIVATIVES | {"pure_callback", "io_callback", "ffi_call"}
_COLLECTIVES = {
    *("psum", "psum_invariant", "pmax", "pmin", "ppermute", "reduce_scatter"),
    *("all_gather", "all_gather_invariant", "all_to_all", "ragged_all_to_all"),
}
_REVERSE_ONLY = {"custom_vjp_call", "call_hi_primitive"}


def with_precautions(evaluate: Evaluate, structure: Structure, name: str) -> Evaluate:
    can_hang = jax.__version_info__ < (0, 12) and jax.default_backend() == "cpu"
    plain = evaluate
    if can_hang and structure.primitives & _LAPACK:
        evaluate = functools.partial(one_at_a_time, evaluate)
    if structure.primitives & (_DELICATE | _REVERSE_ONLY):
        evaluate = functools.partial(_with_derivatives, evaluate, plain, name)
        watched = [i for i, x in enumerate(structure.inputs) if _reaches_delicate(structure, {x})]
        if watched and "io_callback" not in structure.primitives:  # no `cond` of one can be mapped
            evaluate = functools.partial(_only_where_finite, evaluate, watched)
    return evaluate


def refuse_collectives(structure: Structure, name: str) -> None:
    """Each device of a `shard_map` calls the function as often as its own members need."""
    mesh = jax.sharding.get_abstract_mesh()
    shared = {axis for axis in mesh.manual_axes if mesh.shape[axis] > 1}
    for step in structure.steps if shared and structure.primitives & _COLLECTIVES else ():
        axes = step.equation.params.get("axes", step.equation.params.get("axis_name"))
        if step.name in _COLLECTIVES and shared & set(axes if isinstance(axes, tuple) else [axes]):
            raise ValueError(
                f"{name} holds the collective {step.name.removesuffix('_invariant')} over {axes}, "
                "as jax.lax.pmean and its like do. Each device iterates by itself, so they would "
                f"wait for each other for ever. Compute it outside {name} and pass it in, or solve "
                "the coupled problems as one system."
            )
        for body in step.bodies:
            refuse_collectives(body, name)


def _reaches_delicate(structure: Structure, reached: set[Any]) -> bool:
    for step in structure.steps:
        hit = [isinstance(x, Var) and x in reached for x in step.operands]
        if not any(hit):
            continue
        if step.name in CALLS and step.bodies:
            inner = {x for x, is_hit in zip(step.bodies[0].inputs, hit, strict=True) if is_hit}
            if _reaches_delicate(step.bodies[0], inner):
                return True
        elif step.primitives & _DELICATE:
            return True
        reached |= set(step.equation.outvars)
    return False


def _only_where_finite(
    evaluate: Evaluate, watched: list[int], function: Any, arguments: list[Array]
) -> list[Array]:
    """A member of a batch that has finished or failed passes NaN. It gets NaN without a call."""
    finite = all_finite([arguments[i] for i in watched])
    nothing = [jnp.full(x.shape, jnp.nan, x.dtype) for x in function.structure.result_types]

    def call() -> list[Array]:
        return select(finite, evaluate(*own_or_borrowed(finite, (function, arguments))), nothing)

    return loops.cond(loops.any_member(finite), call, lambda: nothing)


def _with_derivatives(
    evaluate: Evaluate, plain: Evaluate, name: str, function: Any, arguments: list[Array]
) -> list[Array]:
    """The solvers differentiate in the arguments, and transpose that even for a `jvp`."""
    found = vars(function.structure)  # probing costs several traces, so it is done once
    if "obstacles" not in found:
        probe = functools.partial(_obstacle, plain, function, arguments)
        found["obstacles"] = list(map(probe, range(len(arguments))))
    obstacles = found["obstacles"]
    if not any(obstacles):
        return evaluate(function, arguments)
    call = eqx.filter_custom_jvp(lambda *given: varying(evaluate(*given)))

    @call.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        function, arguments = primals
        terms = [directional(lambda moved: evaluate(moved, arguments), function, tangents[0])]
        for i, change in enumerate(tangents[1]):
            if change is None:
                continue
            if obstacles[i] not in ("", "while"):
                raise TypeError(
                    f"This solve needs the derivative of {name}, which passes its arguments to a "
                    f"{obstacles[i]} that has no forward derivative. Give that call one with "
                    "jax.custom_jvp. A solve by Diffrax gets one from adjoint=ForwardMode()."
                )
            # JAX cannot transpose a while loop, but it can a product with the loop's Jacobian.
            jacobians = jax.jacfwd(_in_one(evaluate, function, arguments, i))(arguments[i])
            axes = tuple(range(-change.ndim, 0))
            terms.append([(jacobian * change).sum(axes) for jacobian in jacobians])
        changes = [sum(parts) for parts in zip(*terms, strict=True)]
        return varying((evaluate(function, arguments), changes))

    return call(function, arguments)


def _obstacle(evaluate: Evaluate, function: Any, arguments: list[Array], index: int) -> str:
    """What keeps JAX from differentiating in one argument in both modes, if anything does."""
    of_one, x = _in_one(evaluate, function, arguments, index), arguments[index]
    try:
        # A custom_vjp only objects to forward mode when it is compiled.
        if "custom_lin[" in str(jax.make_jaxpr(lambda x: jax.jvp(of_one, (x,), (x,)))(x)):
            return "custom_vjp"
    except (TypeError, ValueError, NotImplementedError):
        suspects = function.structure.primitives & _DELICATE - _HARMLESS_TO_DERIVATIVES
        return " or ".join(sorted(suspects)) or "custom_vjp or other operation"
    try:
        jax.eval_shape(jax.jacrev(of_one), x)
    except (TypeError, ValueError, NotImplementedError):
        return "while"
    return ""


def _in_one(evaluate: Evaluate, function: Any, arguments: list[Array], index: int) -> Any:
    return lambda x: evaluate(function, [*arguments[:index], x, *arguments[index + 1 :]])
