"""How many members a chunk should have."""

import functools
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import jax
from jax.extend.core import subjaxprs

from .._support.programs import KEPT_PROGRAMS
from .program import Program, map_members, shaped_like

# A default chunk's largest array. A CPU wants the chunk in its cache, a GPU wants it wide.
_CPU_BYTES = 2**21
_ACCELERATOR_BYTES = 2**27
# A solver keeps about this many arrays of that size at once.
_LARGE_ARRAYS = 32
# A batch size that no other axis is likely to have, which tells batched arrays from shared ones.
_PROBE = 7919


def default_size(signature: Hashable, devices: Sequence[Any]) -> int:
    budget = _CPU_BYTES if devices[0].platform == "cpu" else _ACCELERATOR_BYTES
    budget = min(budget, free_bytes(devices) // _LARGE_ARRAYS)
    fitting = max(budget // _member_bytes(signature), 1)
    return 1 << (fitting.bit_length() - 1)


def is_bounded(devices: Sequence[Any]) -> bool:
    return free_bytes(devices) < sys.maxsize


def fits(program: Program) -> bool:
    with jax.set_mesh(None):
        need = program.executable[0].memory_analysis()
    total = need.temp_size_in_bytes + need.output_size_in_bytes + need.argument_size_in_bytes
    return bool(total <= 0.9 * free_bytes(program.split.mesh.local_devices))


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _member_bytes(signature: Any) -> int:
    """One member's share of the largest array in the program for a batch."""
    member, one = signature[0].unflatten(signature[1])
    probe = jax.tree.map(lambda x: shaped_like(x, (_PROBE,)), one)
    return _largest_share(jax.make_jaxpr(lambda *given: map_members(*given))(member, probe))


def _largest_share(jaxpr: Any) -> int:
    variables = (*jaxpr.invars, *(v for step in jaxpr.eqns for v in step.outvars))
    arrays = [v.aval for v in variables if isinstance(v.aval, jax.core.ShapedArray)]
    shares = [a.size // _PROBE * a.dtype.itemsize for a in arrays if _PROBE in a.shape]
    return max([1, *shares, *map(_largest_share, subjaxprs(jaxpr))])


def free_bytes(devices: Sequence[Any]) -> int:
    """On the fullest device. Several processes must agree on a chunk, so they go by the limit."""
    local = [d.memory_stats() or {} for d in devices if d.process_index == jax.process_index()]
    alone = jax.process_count() == 1
    free = [x["bytes_limit"] - alone * x["bytes_in_use"] for x in local if "bytes_limit" in x]
    return min(free, default=sys.maxsize)
