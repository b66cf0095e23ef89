"""Put one number in place of the results of a failed member, with no derivative there."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._support.checks import real_array, show
from .._support.programs import compiled
from .._support.status import succeeded

# The other fields say why a solve failed, so they stay.
_RESULTS = "y", "y0", "dy0", "unknowns", "event_times"


def read_fill(value: Any, y: Any) -> Array:
    """`y` holds the states that it is to replace."""
    is_complex = all(map(jnp.iscomplexobj, jax.tree.leaves(y)))
    fill = real_array("value", value, or_complex=is_complex)
    if fill.ndim:
        raise ValueError(
            f"value must be one number, got {show(value)}. For more, use jnp.where on sol.success."
        )
    return fill


def or_fill(success: Array, results: Any, fill: Array) -> Any:
    """`success` and `fill` have the batch axes, with which each of the `results` begins."""

    def choose(x: Array) -> Array:
        own = fill if jnp.iscomplexobj(x) else fill.real
        return jnp.where(_against(x, success), x, _against(x, own).astype(x.dtype))

    return jax.tree.map(choose, results)


@compiled
def filled_fields(solution: Any, fill: Array) -> dict[str, Any]:
    """Those fields of a `Solution` that differ once it is filled."""
    success = succeeded(solution.status)
    fill = jnp.broadcast_to(lax.stop_gradient(fill), success.shape)

    def gate(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        return jnp.where(_against(x, success), x, lax.stop_gradient(x))

    # `sol(t)` is made from private fields too, whose NaN must not reach a shared input.
    names = [
        field.name for field in dataclasses.fields(solution) if not field.metadata.get("static")
    ]
    fields = {name: jax.tree.map(gate, getattr(solution, name)) for name in names}
    results = {name: fields[name] for name in _RESULTS if name in fields}
    times = jnp.where(jnp.isfinite(fields["t"]), fields["t"], or_fill(success, fields["t"], fill))
    return fields | or_fill(success, results, fill) | {"t": times, "_fill": fill}


def _against(x: Array, of_members: Array) -> Array:
    return of_members.reshape(of_members.shape + (1,) * (x.ndim - of_members.ndim))
